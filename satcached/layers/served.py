"""What every kind of layer offers to the routes. This base class is a layer that cannot be used."""

import asyncio
import math
import time
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

from satcached.base.errors import Unavailable, Unreachable
from satcached.config.settings import LayerConfig
from satcached.geo.keys import key_of
from satcached.geo.span import Span
from satcached.geo.tile import Tile
from satcached.media import media
from satcached.media.tile_data import TileData
from satcached.store.tiles.read_queue import Done, Read

if TYPE_CHECKING:
    from satcached.layers.on_behalf import OnBehalf

TileStatus = Literal["hit", "stale", "fetched"]
Found = tuple[TileData, TileStatus]


@dataclass(slots=True)
class Reads:
    """Tile requests since the start."""

    hits: int = 0
    misses: int = 0
    last_hit_at: float = -math.inf


class Layer:
    def __init__(self, name: str, config: LayerConfig, fault: str | None = None) -> None:
        self.name, self.config, self.fault = name, config, fault
        self.reads = Reads()
        self._now = time.monotonic  # a layer that has tiles uses the daemon's clock

    async def get(
        self, tile: Tile, deadline_s: float, on_behalf: "OnBehalf | None" = None
    ) -> Found:
        """The stored tile, or else a fetched one. Raises NoSuchTile, or an Unavailable.

        A vehicle's job waits like ours, or else raises JobDeferred.
        """
        return await self.hit(tile) or await self.get_missing(tile, deadline_s, on_behalf)

    async def hit(self, tile: Tile, *, may_renew: bool = True) -> Found | None:
        """The stored tile, counted as served."""
        key = key_of(tile)
        if found := await self.stored(key):
            return found, "stale" if self.count_hit(key, found, self._now(), may_renew) else "hit"
        return None

    async def get_missing(
        self, tile: Tile, deadline_s: float, on_behalf: "OnBehalf | None" = None
    ) -> Found:
        """The rest of `get`, straight after `hit` has found nothing."""
        raise self.count_miss()

    async def get_stored(self, tile: Tile) -> Found:
        """Counts nothing, and spends nothing on the link. Raises an Unavailable."""
        if found := await self.stored(key_of(tile)):
            return found, "stale" if self.is_stale(found) else "hit"
        raise self.why_not_stored()

    async def stored(self, key: int) -> TileData | None:
        """The tile if it is on board and whole. Never waits for the writer or the link."""
        if tile := self.in_memory(key):
            return tile
        future: asyncio.Future[Read] = asyncio.get_running_loop().create_future()
        self.read_soon(key, lambda found: None if future.done() else future.set_result(found))
        if isinstance(found := await future, Exception):
            raise found
        return found

    def in_memory(self, key: int) -> TileData | None:
        return None

    def read_soon(self, key: int, done: Done) -> None:
        """Reads the file off the event loop. `done` is called on the loop, in a later turn."""
        asyncio.get_running_loop().call_soon(done, None)

    def is_stale(self, tile: TileData) -> bool:
        return False

    def count_hit(self, key: int, tile: TileData, now: float, may_renew: bool = True) -> bool:
        """Notes that a stored tile is being served. True if it is stale."""
        self.reads.hits += 1
        self.reads.last_hit_at = now
        return False

    def count_miss(self) -> Unreachable:
        """For a tile that will not be fetched. Gives the error to raise."""
        self.reads.misses += 1
        return self.why_not_stored()

    def why_not_stored(self) -> Unreachable:
        return Unreachable(f"Layer {self.name}: {self.fault}", 60, "layer-unavailable")

    def tiles_in(self, span: Span, limit: int) -> list[Tile]:
        """Up to `limit` tiles of a layer that has no store to count them in."""
        raise Unavailable(f"Layer {self.name}: {self.fault}", 60)

    def metadata(self) -> dict[str, str]:
        """MBTiles metadata whose format, zooms and bounds are those of the stored tiles."""
        return {}

    def own_metadata(self) -> dict[str, str]:
        """Just as the file has it."""
        return self.metadata()

    def tile_pixels(self) -> int:
        return media.USUAL_PIXELS

    def why_unavailable(self) -> str | None:
        """Why it can serve no tile at all, if that is so."""
        return self.fault if type(self) is Layer else None

    def warnings(self) -> list[str]:
        """What is worth knowing, but does not stop it from serving."""
        return []

    def problems(self) -> list[str]:
        """What needs a person."""
        return [self.fault] if self.fault else []
