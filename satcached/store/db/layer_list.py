"""The list of created layers. It is in the default layer's file, so a backup has it too."""

import contextlib
import sqlite3
from pathlib import Path

from satcached.base import disk
from satcached.base.errors import SatcachedError, StoreError
from satcached.config.created_layers import CreatedLayer, with_created
from satcached.config.settings import Config
from satcached.store.db import schema, state
from satcached.store.db.connections import connect_for_reading

_STATE_NAME = "created_layers"


def load(db: sqlite3.Connection) -> dict[str, CreatedLayer]:
    return state.load(db, _STATE_NAME, dict[str, CreatedLayer]) or {}


def put(db: sqlite3.Connection, name: str, layer: CreatedLayer | None) -> None:
    """None forgets the layer."""
    others = {other: each for other, each in load(db).items() if other != name}
    state.save(db, _STATE_NAME, others if layer is None else others | {name: layer})


def read(store: Path) -> dict[str, CreatedLayer]:
    """From a store that is not open. Whoever opens that next reports any fault of the file."""
    with contextlib.suppress(SatcachedError, OSError, sqlite3.Error):
        schema.refuse_unless_ours(store)
        with contextlib.closing(connect_for_reading(store)) as db:
            return load(db)
    return {}


def completed(config: Config) -> Config:
    """With the created layers, for a command that opens their files itself."""
    return with_created(config, read(config.store.path))


def delete_file(store: Path) -> None:
    """Of a closed layer. Its log goes first, so that a new file can never meet an old log."""
    try:
        for suffix in ("-wal", "-shm", "-journal", "", ".lock"):
            Path(f"{store}{suffix}").unlink(missing_ok=True)
        disk.sync(store.parent)
    except OSError as error:
        raise StoreError(f"{store} cannot be deleted: {error.strerror}.") from None
