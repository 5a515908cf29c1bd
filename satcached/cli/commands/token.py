"""satcached token"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from satcached.auth.tokens import REVIEW, TILES_SCOPE, Tokens
from satcached.base.clock import Clock
from satcached.cli.support import settings
from satcached.cli.support.options import Amount, config_option
from satcached.config.units import Duration


def claim_options(command: Callable[..., None]) -> Callable[..., None]:
    ttl = click.option(
        "--ttl", type=Amount(Duration), default="12h", help="Lifetime; 12h if unset."
    )
    subject = click.option("--subject", metavar="NAME", help="Who the token is for.")
    permission = click.option(
        "--permission",
        "permissions",
        type=click.Choice([REVIEW]),
        multiple=True,
        help="Also allow approving and rejecting areas.",
    )
    return ttl(subject(permission(command)))


@click.command("token")
@config_option
@claim_options
@click.option("--scope", type=click.Choice([TILES_SCOPE]), help="Allow only the reading of tiles.")
def command(config_path: Path | None, ttl: float, scope: str | None, **claims: Any) -> None:
    """Print a token, signed with the daemon's secret."""
    tokens = Tokens(settings.load(config_path).auth, Clock())
    click.echo(tokens.sign(ttl, tiles_only=scope == TILES_SCOPE, **claims))
