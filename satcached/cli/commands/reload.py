"""satcached reload, which only the unit runs."""

import socket

import click

from satcached.base.errors import ConfigError, Invalid, Unavailable
from satcached.daemon import systemd

PATIENCE_S = 60


@click.command("reload", hidden=True)
def command() -> None:
    """Have the service read its config again, and fail if it refuses."""
    if (path := systemd.reload_socket()) is None:
        raise Invalid("This command is for the unit. Run: systemctl reload satcached")
    with socket.socket(socket.AF_UNIX) as channel:
        channel.settimeout(PATIENCE_S)
        try:
            channel.connect(str(path))
            answer = channel.makefile("rb").read().decode(errors="replace")
        except OSError:
            answer = ""
    if not answer:
        raise Unavailable("The daemon did not say whether it has reloaded.")
    if answer != systemd.RELOADED:
        raise ConfigError(answer)
