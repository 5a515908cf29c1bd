"""The commands. Each is imported only when it runs, so the daemon does not load the others."""

import importlib
import keyword
from typing import Any, NoReturn

import click

from satcached import __version__
from satcached.base.errors import ConfigError, SatcachedError
from satcached.base.text import one_line

EXIT_CONFIG = 78  # sysexits.h

# Each command is the function `command` in the module of the same name.
COMMANDS = (
    "serve",
    "prefetch",
    "ready",
    "status",
    "jobs",
    "follow",
    "layers",
    "sources",
    "doctor",
    "link",
    "ui",
    "token",
    "key",
    "import",
    "export",
    "inventory",
    "backup",
    "check",
    "fleet",
    "reload",
)


class Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        module = f"{cmd_name}_" if keyword.iskeyword(cmd_name) else cmd_name
        package = __name__ if cmd_name == "doctor" else f"{__name__}.commands"
        command: click.Command = importlib.import_module(f"{package}.{module}").command
        return command

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except click.UsageError as error:
            _fail(ctx, error.format_message(), error.exit_code)
        except SatcachedError as error:
            _fail(ctx, str(error), EXIT_CONFIG if isinstance(error, ConfigError) else 1)
        except OSError as error:
            if error.filename is None:
                raise
            _fail(ctx, f"{error.filename}: {error.strerror}", 1)


def _fail(ctx: click.Context, message: str, status: int) -> NoReturn:
    click.echo(f"Error: {one_line(message)}", err=True)
    ctx.exit(status)


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="satcached")
def main() -> None:
    """A map-tile cache for slow, metered links that come and go."""
