"""The tiles with which a source is tested."""

import contextlib
from collections import deque
from sqlite3 import Connection

from satcached.base.errors import StoreError
from satcached.geo.extent import Extent
from satcached.geo.keys import tile_of, zoom_range
from satcached.geo.tile import Tile
from satcached.media.tile_data import Validators
from satcached.store.db import state
from satcached.store.tile_store import TileStore
from satcached.store.tiles import tile_rows

KEPT = 3
MAX_LOOKED_AT = 200


class KnownGoodTiles(deque[tuple[Tile, Validators | None]]):
    """A few tiles that a source has really sent. Asking for one again shows whether it still works.

    The next one to ask for comes first.
    """

    def __init__(self, store: TileStore, origin: str, extent: Extent) -> None:
        super().__init__(maxlen=KEPT)
        self._db, self._origin = store.db, origin
        with contextlib.suppress(StoreError):
            saved = self._db.read_on_loop(state.load, "known_good", tuple[str, list[Tile]])
            if saved is None:
                saved = origin, self._db.read_on_loop(_fetched_by_release_1, extent.max_zoom)
                self._db.write_soon("known_good", self._save)
            found = filter(extent.contains, saved[1]) if saved[0] == origin else ()
            self.extend((tile, store.validators(tile)) for tile in found)

    def add(self, tile: Tile, validators: Validators) -> None:
        self.appendleft((tile, validators))
        self._db.write_soon("known_good", self._save)

    def _save(self, db: Connection) -> None:
        state.save(db, "known_good", (self._origin, [tile for tile, _ in list(self)]))


def _fetched_by_release_1(db: Connection, max_zoom: int) -> list[Tile]:
    """That release kept no list. Of its tiles, those that were not imported are the best guess."""
    rows = db.execute(
        "SELECT key FROM ledger WHERE key <= ? ORDER BY key DESC LIMIT ?",
        (zoom_range(max_zoom)[1], MAX_LOOKED_AT),
    ).fetchall()
    return [tile_of(key) for (key,) in rows if not tile_rows.is_imported(db, key)][:KEPT]
