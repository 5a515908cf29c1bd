"""Notices a source that sends one picture, such as "key expired", in place of different tiles.

The first such answer looks like any new edition. So the last replaced tiles stay in memory, and one
is put back when its replacement comes again for another tile.
"""

from sqlite3 import Connection
from typing import NamedTuple

from satcached.base.bounded import BoundedDict
from satcached.geo.keys import tile_of
from satcached.media.tile_data import TileData
from satcached.store.jobs import imports
from satcached.store.tiles import tile_rows

MAX_REMEMBERED = 8
MAX_PAIR_BYTES = 500_000  # of a tile and its replacement


class _Replaced(NamedTuple):
    key: int
    tile: TileData
    was_imported: bool


class PlaceholderWatch:
    """One store's last replacements. Only the writer's thread uses it."""

    def __init__(self) -> None:
        self._replaced = BoundedDict[bytes, _Replaced](MAX_REMEMBERED)  # by the new tile's SHA-256
        self._placeholders = BoundedDict[bytes, None](MAX_REMEMBERED)

    def note(self, db: Connection, key: int, old: TileData, new: TileData) -> None:
        """Call for each replacement of a batch, before asking about any."""
        first = self._replaced.get(new.sha256)
        if first and first.key != key and first.tile.sha256 != old.sha256:
            self._placeholders[new.sha256] = None
            self._put_back(db, first, new.sha256)
        elif first is None and len(new.data) + len(old.data) <= MAX_PAIR_BYTES:
            if validators := tile_rows.validators(tile_rows.info(db, tile_of(key))):
                old.validators = validators
            self._replaced[new.sha256] = _Replaced(key, old, tile_rows.is_imported(db, key))

    def is_placeholder(self, tile: TileData) -> bool:
        return tile.sha256 in self._placeholders

    def _put_back(self, db: Connection, replaced: _Replaced, placeholder: bytes) -> None:
        tile = tile_of(replaced.key)
        if (held := tile_rows.info(db, tile)) and held.sha256 == placeholder:
            tile_rows.put(db, [(tile, replaced.tile, 0)], held.updated_at)
            imports.mark_imported(db, [replaced.key] * replaced.was_imported)
