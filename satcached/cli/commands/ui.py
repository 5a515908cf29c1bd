"""satcached ui"""

import sys
from pathlib import Path
from typing import Any

import click

from satcached.auth.tokens import Tokens
from satcached.base.clock import Clock
from satcached.cli.commands.token import claim_options
from satcached.cli.support import settings
from satcached.cli.support.options import config_option
from satcached.daemon.listeners import url_of


@click.command("ui")
@config_option
@claim_options
@click.option("--url", help="The daemon's address as the browser reaches it.")
def command(config_path: Path | None, url: str | None, ttl: float, **claims: Any) -> None:
    """Print a sign-in link and QR code for the map page."""
    config = settings.load(config_path)
    host, port = config.server.address
    token = Tokens(config.auth, Clock(), make_secret=False).sign(ttl, **claims)
    # Only the link goes to the standard output, so that a script can take it.
    click.echo(_for_a_phone(url, host, port, token), err=True)
    click.echo(sign_in_link(url or url_of(host, port), token))


def _for_a_phone(url: str | None, host: str, port: int, token: str) -> str:
    from satcached.cli.commands import phone_link

    others = []
    if url is None and host in ("0.0.0.0", "::"):
        addresses = [(name, url_of(own, port)) for name, own in phone_link.own_addresses()]
        if not addresses:
            return "No QR code: no network address of this machine was found. Give one with --url."
        url = addresses[0][1]
        others = [f"If the phone is on {name}, add --url {other}" for name, other in addresses[1:]]
    elif url is None:
        url = url_of(host, port)
        if phone_link.is_only_local(url):
            return (
                f"No QR code: the daemon listens on {host}, which a phone cannot reach. Set "
                f'server.listen to "0.0.0.0:{port}" (under systemd, also ListenStream in '
                "satcached.socket) and restart. Behind a proxy, give its address with --url."
            )
    elif phone_link.is_only_local(url):
        return "No QR code: a phone cannot reach the address in --url."
    if "utf" not in (sys.stderr.encoding or "").lower():
        return f"No QR code: this terminal is not set to UTF-8. For a phone, add --url {url}"
    code = phone_link.qr_code(sign_in_link(url, token))
    return "\n".join([code, f"Scan this with a phone that can reach {url}", *others, ""])


def sign_in_link(url: str, token: str) -> str:
    """A browser never sends the part after #, so the token reaches no log."""
    return f"{url.rstrip('/')}/ui#token={token}"
