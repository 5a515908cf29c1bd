"""satcached serve"""

import functools
from pathlib import Path
from typing import TYPE_CHECKING

import click

from satcached.auth.tokens import REVIEW
from satcached.cli.commands.ui import sign_in_link
from satcached.cli.support import settings
from satcached.cli.support.options import config_option, demo_option
from satcached.cli.support.service import serve

if TYPE_CHECKING:
    from satcached.daemon.daemon import Daemon

DEMO_TOKEN_TTL_S = 12 * 3600
VEHICLE = """
Open the map to watch a simulated vehicle. Its link is down for 20 s of every minute, and its map
lasts, because the way ahead is on board already. `.venv/bin/satcached follow` tells how far.
In those 20 s, jobs wait and new tiles cannot be had. Without --vehicle, the link stays up.
"""


@click.command("serve")
@config_option
@demo_option
@click.option("--vehicle", is_flag=True, help="With --demo: a vehicle whose link comes and goes.")
def command(config_path: Path | None, demo: bool, vehicle: bool) -> None:
    """Run the daemon."""
    if vehicle and not demo:
        raise click.UsageError("--vehicle goes with --demo. For a real one, set [follow].")
    if not demo:
        serve(config_path)

    def welcome(running: "Daemon") -> None:
        token = running.services.authorizer.tokens.sign(
            DEMO_TOKEN_TTL_S, subject="demo", permissions=[REVIEW]
        )
        click.echo(_welcome(running.addresses[0], token) + (VEHICLE if vehicle else ""))

    adapt = functools.partial(settings.for_demo, vehicle=vehicle)
    serve(config_path, demo=True, adapt=adapt, on_ready=welcome)


def _welcome(url: str, token: str) -> str:
    position = "lat=47.461747&lon=37.647063&zoom=18"
    return f"""
The satcached demo is running. Its tiles are made up; Ctrl-C stops it.

  Address  {url}
  A tile   {url}/tiles/3/4/2
  Layers   {url}/layers/marks/tiles/3/4/2 (an overlay), and likewise dem (heights)
  The map  {sign_in_link(url, token)}
  Token    {token}

Try:

  curl -H 'Authorization: Bearer {token}' '{url}/api/satellite/tiles/latlon?{position}'
"""
