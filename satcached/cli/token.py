"""satcached token"""

from pathlib import Path

import click

from satcached.cli import settings
from satcached.cli.options import Amount, config_option
from satcached.clock import Clock
from satcached.tokens import TILES_SCOPE, Tokens
from satcached.units import Duration


@click.command("token")
@config_option
@click.option("--ttl", type=Amount(Duration), default="12h", show_default=True, help="Lifetime.")
@click.option("--scope", type=click.Choice([TILES_SCOPE]), help="Allow only the reading of tiles.")
@click.option("--subject", metavar="NAME", help="Who the token is for.")
def command(config_path: Path | None, ttl: float, scope: str | None, subject: str | None) -> None:
    """Print a token, signed with the daemon's secret."""
    tokens = Tokens(settings.load(config_path).auth, Clock())
    click.echo(tokens.sign(ttl, tiles_only=scope == TILES_SCOPE, subject=subject))
