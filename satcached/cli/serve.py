"""satcached serve"""

import gc
import sys
from pathlib import Path

import click

from satcached.cli import settings
from satcached.cli.options import config_option, demo_option
from satcached.errors import ConfigError

DEMO_TOKEN_TTL_S = 12 * 3600
# Worker threads hand the interpreter back this soon, so that they cannot delay a tile.
SWITCH_INTERVAL_S = 0.0005
ALLOCATIONS_A_COLLECTION = 5000


@click.command("serve")
@config_option
@demo_option
def command(config_path: Path | None, demo: bool) -> None:
    """Run the daemon."""
    config = settings.load(config_path, demo)

    import uvloop

    from satcached import daemon, logs

    def on_ready(running: daemon.Daemon) -> None:
        gc.freeze()  # a collection that walked every imported module would delay a tile
        gc.set_threshold(ALLOCATIONS_A_COLLECTION)
        if demo:
            token = running.services.gate.tokens.sign(DEMO_TOKEN_TTL_S, subject="demo")
            click.echo(_welcome(running.addresses[0], token))

    logs.configure(config.server.log_level)
    sys.setswitchinterval(SWITCH_INTERVAL_S)
    try:
        uvloop.run(daemon.serve(config, demo=demo, on_ready=on_ready))
    except ConfigError as error:
        raise ConfigError(f"{config_path}: {error}" if config_path else error) from None


def _welcome(url: str, token: str) -> str:
    position = "lat=47.461747&lon=37.647063&zoom=18"
    return f"""
The satcached demo is running. Its tiles are made up; Ctrl-C stops it.

  Address  {url}
  A tile   {url}/tiles/3/4/2
  Token    {token}

Try:

  curl -H 'Authorization: Bearer {token}' '{url}/api/satellite/tiles/latlon?{position}'
"""
