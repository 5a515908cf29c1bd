"""Notices a source that sends one picture, such as "key expired", in place of different tiles.

The first such answer looks like any new edition. So the file keeps the last replaced tiles, and one
is put back when its replacement comes again for another tile, also after a restart.
"""

import hashlib
from sqlite3 import Connection

from satcached.base.bounded import BoundedDict
from satcached.geo.keys import tile_of
from satcached.media.media import sniff
from satcached.media.tile_data import TileData, Validators
from satcached.store.jobs import imports
from satcached.store.tiles import tile_rows

MAX_REMEMBERED = 8
MAX_KEPT_BYTES = 250_000  # of one replaced tile


class PlaceholderWatch:
    """The watcher of one store's replacements. Only the writer's thread uses it."""

    def __init__(self) -> None:
        self._placeholders = BoundedDict[bytes, None](MAX_REMEMBERED)

    def note(self, db: Connection, key: int, old: TileData, new: TileData) -> None:
        """Call for each replacement of a batch, before asking about any."""
        query = "SELECT key, sha256 FROM replaced WHERE new_sha256 = ?"
        if found := db.execute(query, (new.sha256,)).fetchall():
            first_key, first_sha256 = found[0]
            if first_key != key and first_sha256 != old.sha256:
                self._placeholders[new.sha256] = None
                _put_back(db, first_key, new.sha256)
        elif len(old.data) <= MAX_KEPT_BYTES:
            _keep(db, key, old, new.sha256)

    def is_placeholder(self, tile: TileData) -> bool:
        return tile.sha256 in self._placeholders


def _keep(db: Connection, key: int, old: TileData, new_sha256: bytes) -> None:
    validators = tile_rows.validators(tile_rows.info(db, tile_of(key))) or old.validators
    facts = old.sha256, old.checked_at, *validators, tile_rows.is_imported(db, key)
    row = new_sha256, key, *facts, old.data
    last = db.execute("INSERT INTO replaced VALUES (?, ?, ?, ?, ?, ?, ?, ?)", row).lastrowid
    db.execute("DELETE FROM replaced WHERE rowid <= ? - ?", (last, MAX_REMEMBERED))


def _put_back(db: Connection, key: int, placeholder: bytes) -> None:
    held = tile_rows.info(db, tile_of(key))
    if held is None or held.sha256 != placeholder:
        return
    [(data, sha256, checked_at, etag, date, was_imported)] = db.execute(
        "SELECT data, sha256, checked_at, etag, date, imported FROM replaced WHERE new_sha256 = ?",
        (placeholder,),
    ).fetchall()
    if hashlib.sha256(data).digest() == sha256:  # nothing else checks these bytes
        old = TileData(data, sniff(data), sha256, checked_at, validators=Validators(etag, date))
        tile_rows.put(db, [(tile_of(key), old, 0)], held.updated_at)
        imports.mark_imported(db, [key] * was_imported)
