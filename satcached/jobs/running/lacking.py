"""Which of some tiles the store lacks, known in memory: the event loop must not wait for a disk."""

import math
from collections.abc import Iterable
from sqlite3 import Connection

from satcached.geo.tile import Tile
from satcached.layers.cached import CachedLayer
from satcached.media.tile_data import Validators
from satcached.store.tiles import area_queries, tile_rows
from satcached.store.tiles.area_queries import Cutoffs
from satcached.store.tiles.tile_rows import TileInfo

# The end of a fetch is noticed at once. An import is noticed only by reading again.
KNOWN_FOR_S = 0.5


class LackingTiles:
    """Which tiles of one chunk the store lacks. Use it in a `with`, from one task at a time.

    With `is_refresh`, it also knows the validators of stored copies.
    """

    def __init__(self, layer: CachedLayer, cutoffs: Cutoffs, *, is_refresh: bool = False) -> None:
        self._db, self._now = layer.db, layer.store.node.clock.monotonic
        self._cutoffs, self._is_refresh = cutoffs, is_refresh
        self._in_flight = layer.fetcher.in_flight
        self._is_lacking: dict[Tile, bool] = {}
        self._known_until = -math.inf
        self._whole: dict[Tile, TileInfo] = {}

    def __enter__(self) -> "LackingTiles":
        self._in_flight.watchers.append(self._forget)
        return self

    def __exit__(self, *_: object) -> None:
        self._in_flight.watchers.remove(self._forget)

    async def read(self, wanted: Iterable[Tile]) -> list[Tile]:
        """Those that are lacking, in the same order. What it knew of others is dropped."""
        self._is_lacking, self._known_until = dict.fromkeys(wanted, False), -math.inf
        lacking, self._whole = await self._db.read(self._look_up, list(self._is_lacking))
        self._is_lacking |= dict.fromkeys(self._is_lacking.keys() & lacking, True)
        self._known_until = self._now() + KNOWN_FOR_S
        return lacking

    def knows(self, tile: Tile) -> bool:
        return tile in self._is_lacking and self._now() < self._known_until

    def __contains__(self, tile: Tile) -> bool:
        """False also for a tile that was not read, or was fetched since."""
        return self._is_lacking.get(tile, False)

    def validators(self, tile: Tile) -> Validators | None:
        return tile_rows.validators(self._whole.get(tile))

    def _forget(self, tile: Tile) -> None:
        self._is_lacking.pop(tile, None)

    def _look_up(
        self, db: Connection, wanted: list[Tile]
    ) -> tuple[list[Tile], dict[Tile, TileInfo]]:
        lacking, whole = area_queries.lacking(db, wanted, self._cutoffs), {}
        for tile in lacking if self._is_refresh else ():
            if held := tile_rows.info_if_whole(db, tile, self._whole.get(tile)):
                whole[tile] = held
        return lacking, whole
