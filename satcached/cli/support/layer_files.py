"""Which layers' files a command works on, real or the demo's, when it opens them itself."""

import contextlib
from collections.abc import Sequence
from pathlib import Path

from satcached.base.errors import Conflict, NotFound
from satcached.cli.support import display, settings
from satcached.config.settings import DEFAULT_LAYER, Config, StoreConfig
from satcached.store.db import layer_list, lock, schema


def choose_config(config_path: Path | None, demo: bool) -> Config:
    """Without --demo, the demo's store is used only if the demo runs and there is no real store."""
    real, made_up = real_and_demo(settings.load(config_path))
    has_real = any(real.store_of(name).path.exists() for name in real.all_layers())
    if demo:
        require_demo(made_up)
        return made_up
    if has_real or not made_up.store.path.exists():
        note_if_demo_runs(real, made_up)
        return real
    if not is_demo_running(made_up):
        raise NotFound(
            f"There is no store at {real.store.path}. Add --demo for the demo's store, "
            "or give the daemon's --config."
        )
    display.say("The demo is running, so this uses its made-up tiles.", err=True)
    return made_up


def real_and_demo(loaded: Config) -> tuple[Config, Config]:
    """Each has the layers that were created in its store."""
    return layer_list.completed(loaded), layer_list.completed(settings.for_demo(loaded))


def require_demo(made_up: Config) -> None:
    if not made_up.store.path.exists():
        raise NotFound(
            f"There is no demo store at {made_up.store.path}. Run this where "
            "`satcached serve --demo` ran, or give the same --config."
        )


def is_demo_running(made_up: Config) -> bool:
    return lock.is_held(made_up.store.path)


def note_if_demo_runs(real: Config, made_up: Config) -> None:
    if real.store.path != made_up.store.path and is_demo_running(made_up):
        used = f"this uses {real.store.path}; --demo chooses the demo's store"
        display.warn(f"the demo is running, but {used}.", err=True)


def store_of(config: Config, name: str) -> StoreConfig:
    """Raises for a layer that is unknown or read-only."""
    if name not in (known := config.all_layers()):
        raise NotFound(f"There is no layer {name[:50]!r} in the config; it has {', '.join(known)}.")
    if members := known[name].stack:
        raise Conflict(
            f"Layer {name} is a stack, and has no file. Name one of {', '.join(members)}."
        )
    store = config.store_of(name)
    if is_read_only(config, name):
        raise Conflict(f"Layer {name} is served read-only from {store.path}; it has no store.")
    return store


def stores_of(config: Config, names: Sequence[str]) -> dict[str, StoreConfig]:
    """With no names, every writable layer."""
    files = (name for name, layer in config.all_layers().items() if not layer.stack)
    names = names or [name for name in files if not is_read_only(config, name)]
    return {name: store_of(config, name) for name in names}


def refuse_to_overwrite(config: Config, target: Path, force: bool) -> None:
    """Even with `force`, no layer's file is replaced, nor what SQLite keeps beside it."""
    config = layer_list.completed(config)
    for name in config.all_layers():
        path = config.store_of(name).path.resolve()
        own = [Path(f"{path}{suffix}") for suffix in ("", "-wal", "-shm", "-journal", ".lock")]
        if target.resolve() in own or (target.exists() and path.exists() and target.samefile(path)):
            whose = "" if name == DEFAULT_LAYER else f" (layer {name})"
            raise Conflict(f"{target} is part of the store itself{whose}.")
    if target.exists() and not force:
        raise Conflict(f"{target} exists; --force replaces it.")


def is_read_only(config: Config, name: str) -> bool:
    layer = config.all_layers().get(name)
    if name == DEFAULT_LAYER or layer is None or layer.url or layer.preset:
        return False
    with contextlib.suppress(OSError):
        return layer.read_only or schema.is_foreign(config.store_of(name).path)
    return False
