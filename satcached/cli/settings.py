"""The settings that a command works with: a config file's, or the demo's."""

from pathlib import Path

from msgspec.structs import replace

from satcached import configfile
from satcached.config import Config

DEMO_STORE = "satcached-demo.mbtiles"


def load(path: Path | None, demo: bool = False) -> Config:
    """The demo keeps the file's settings, but has a store of its own and no real upstream."""
    config = configfile.load(path)
    if not demo:
        return config
    store = replace(config.store, path=config.store.path.with_name(DEMO_STORE))
    return replace(config, store=store, upstream=None)
