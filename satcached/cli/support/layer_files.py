"""Which layers' files a command works on, when it opens them itself."""

import contextlib
from collections.abc import Sequence
from pathlib import Path

from satcached.base.errors import Conflict, NotFound
from satcached.config.settings import DEFAULT_LAYER, Config, StoreConfig
from satcached.store.db import schema


def store_of(config: Config, name: str) -> StoreConfig:
    """Raises for a layer that is unknown or read-only."""
    if name not in (known := config.all_layers()):
        raise NotFound(f"There is no layer {name[:50]!r} in the config; it has {', '.join(known)}.")
    store = config.store_of(name)
    if is_read_only(config, name):
        raise Conflict(f"Layer {name} is served read-only from {store.path}; it has no store.")
    return store


def stores_of(config: Config, names: Sequence[str]) -> dict[str, StoreConfig]:
    """With no names, every writable layer."""
    names = names or [name for name in config.all_layers() if not is_read_only(config, name)]
    return {name: store_of(config, name) for name in names}


def refuse_layer_file(config: Config, target: Path) -> None:
    """An export or a backup must not replace any layer's file, or what SQLite keeps beside it."""
    for name in config.all_layers():
        path = config.store_of(name).path.resolve()
        own = [Path(f"{path}{suffix}") for suffix in ("", "-wal", "-shm", "-journal", ".lock")]
        if target.resolve() in own or (target.exists() and path.exists() and target.samefile(path)):
            whose = "" if name == DEFAULT_LAYER else f" (layer {name})"
            raise Conflict(f"{target} is part of the store itself{whose}.")


def refuse_to_overwrite(config: Config, target: Path, force: bool) -> None:
    refuse_layer_file(config, target)
    if target.exists() and not force:
        raise Conflict(f"{target} exists; --force replaces it.")


def is_read_only(config: Config, name: str) -> bool:
    layer = config.all_layers().get(name)
    if name == DEFAULT_LAYER or layer is None or layer.url or layer.preset:
        return False
    with contextlib.suppress(OSError):
        return layer.read_only or schema.is_foreign(config.store_of(name).path)
    return False
