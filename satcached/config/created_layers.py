"""Layers that a command or the API made. The node remembers them, and adds them to its config."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta, Struct
from msgspec.structs import replace

from satcached.base.errors import Conflict, Invalid
from satcached.config.settings import LAYER_NAME, MAX_LAYERS, Config, LayerConfig

DEMO_STORE = "satcached-demo.mbtiles"


class CreatedLayer(Struct, frozen=True, omit_defaults=True):
    """What a node remembers of a layer. With no field, it is an ordinary map for imports."""

    encoding: Literal["terrarium", "mapbox"] | None = None
    overlay: bool = False
    stack: Annotated[tuple[str, ...], Meta(max_length=MAX_LAYERS)] = ()


class CreatedLayerConfig(LayerConfig, frozen=True):
    """The settings of a layer that is not in the config file."""


def with_created(config: Config, created: Mapping[str, CreatedLayer]) -> Config:
    """The config wins: a layer is left out while the config has its name or its file."""
    peers = config.upstream.peers if config.upstream else ()
    for name, layer in created.items():
        if _why_taken(config, name) is None:
            made = CreatedLayerConfig(
                path=None if layer.stack else _path_of(config, name),
                encoding=layer.encoding,
                overlay=layer.overlay,
                stack=layer.stack or None,
                peers=peers,
            )
            config = replace(config, layers=config.layers | {name: made})
    return config


def stacks_with(config: Config, name: str) -> list[str]:
    return [other for other, layer in config.layers.items() if name in (layer.stack or ())]


def refuse_unless_new(config: Config, name: str) -> None:
    """`config` has the layers that were created before."""
    if not re.fullmatch(LAYER_NAME, name):
        said = f"A layer's name has up to 40 letters, digits, - and _: not {name[:50]!r}."
        raise Invalid.of({"name": said})
    if reason := _why_taken(config, name):
        raise Conflict(reason)
    if len(config.layers) >= MAX_LAYERS:
        raise Conflict(f"There may be {MAX_LAYERS} layers at most.")
    # Removing the layer would delete a file that it did not make.
    if os.path.lexists(path := _path_of(config, name)):
        raise Conflict(
            f"{path} exists already. Choose another name for the layer, or move that file away. "
            f"To serve the file as it is, add [layers.{name}] to the config."
        )


def _why_taken(config: Config, name: str) -> str | None:
    """Case is ignored, as it is by the file system of an SD card or a USB stick."""
    path = _path_of(config, name).resolve()
    for other, layer in config.all_layers().items():
        if name.lower() == other.lower() or name == layer.wms_name:
            return f"There is a layer {other if name != layer.wms_name else name} already."
        if config.store_of(other).path.resolve() == path:
            return f"{path} is the file of layer {other}; choose another name."
    return None


def _path_of(config: Config, name: str) -> Path:
    """Where `[layers.NAME]` would have it. The demo's files are kept apart from the real ones."""
    store = config.store.path
    prefix = f"{store.stem}-" if store.name == DEMO_STORE else ""
    return store.with_name(f"{prefix}{name}.mbtiles")
