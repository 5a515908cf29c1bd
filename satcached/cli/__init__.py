"""The commands. Each is imported only when it runs, so the daemon carries none of the others."""

import importlib
from typing import Any

import click

from satcached import __version__
from satcached.errors import ConfigError, SatcachedError
from satcached.text import one_line

EXIT_CONFIG = 78  # sysexits.h; systemd is told not to restart after it

# The module of each command, which holds it as `command`.
COMMANDS = {"serve": "serve", "token": "token", "check": "check"}


class Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        command: click.Command = importlib.import_module(f"{__name__}.{COMMANDS[cmd_name]}").command
        return command

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except SatcachedError as error:
            click.echo(f"Error: {one_line(str(error))}", err=True)
            ctx.exit(EXIT_CONFIG if isinstance(error, ConfigError) else 1)


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="satcached")
def main() -> None:
    """A map-tile cache for slow, metered links that come and go."""
