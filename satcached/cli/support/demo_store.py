"""Whether a command that opens the store itself means the real store or the demo's."""

from pathlib import Path

from satcached.base.errors import NotFound
from satcached.cli.support import display, settings
from satcached.config.settings import Config
from satcached.store.db import lock


def choose(config_path: Path | None, demo: bool) -> Config:
    """Without --demo, the demo's store is used only if the demo runs and there is no real store."""
    real = settings.load(config_path)
    made_up = settings.for_demo(real)
    has_real = any(real.store_of(name).path.exists() for name in real.all_layers())
    if demo:
        require(made_up)
        return made_up
    if has_real or not made_up.store.path.exists():
        note_if_running(real, made_up)
        return real
    if not is_running(made_up):
        raise NotFound(
            f"There is no store at {real.store.path}. Add --demo for the demo's store, "
            "or give the daemon's --config."
        )
    display.say("The demo is running, so this uses its made-up tiles.", err=True)
    return made_up


def require(made_up: Config) -> None:
    if not made_up.store.path.exists():
        raise NotFound(
            f"There is no demo store at {made_up.store.path}. Run this where "
            "`satcached serve --demo` ran, or give the same --config."
        )


def is_running(made_up: Config) -> bool:
    return lock.is_held(made_up.store.path)


def note_if_running(real: Config, made_up: Config) -> None:
    if real.store.path != made_up.store.path and is_running(made_up):
        used = f"this uses {real.store.path}; --demo chooses the demo's store"
        display.warn(f"the demo is running, but {used}.", err=True)
