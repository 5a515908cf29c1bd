"""The settings that a command works with: a config file's, or the demo's."""

from pathlib import Path
from typing import get_args

from msgspec.structs import replace

from satcached.config import config_file
from satcached.config.created_layers import DEMO_STORE
from satcached.config.settings import Config, Feature, FollowConfig, LayerConfig
from satcached.config.units import Distance, Duration

DEMO_LAYERS = {"marks": LayerConfig(overlay=True), "dem": LayerConfig(encoding="terrarium")}
DEMO_AREA_ZOOMS = (8, 12)
DEMO_FOLLOW = FollowConfig(
    position="demo", zooms=(13, 16), ahead=Duration(60), radius=Distance(400)
)


def load(path: Path | None, demo: bool = False) -> Config:
    config = config_file.load(path)
    return for_demo(config) if demo else config


def for_demo(config: Config, *, vehicle: bool = False) -> Config:
    """The demo keeps the file's settings, but has its own layers and files, and every feature."""
    store = replace(config.store, path=config.store.path.with_name(DEMO_STORE))
    zooms = config.station.area_zooms or DEMO_AREA_ZOOMS
    station = replace(config.station, enable=get_args(Feature), area_zooms=zooms, area_layers=())
    layers = {
        name: replace(layer, path=store.path.with_stem(f"{store.path.stem}-{name}"))
        for name, layer in DEMO_LAYERS.items()
    }
    follow = DEMO_FOLLOW if vehicle else config.follow
    return replace(
        config, store=store, upstream=None, station=station, layers=layers, follow=follow
    )
