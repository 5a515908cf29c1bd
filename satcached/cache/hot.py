"""The most recently read tiles, in memory, up to a number of bytes."""

from collections import OrderedDict
from collections.abc import Iterable

from satcached import media

# What Python spends on an entry besides the tile: its objects and its place in the table.
ENTRY_BYTES = 400


class CachedTile:
    __slots__ = ("checked_at", "data", "etag", "media")

    def __init__(self, data: bytes, sha256: bytes, checked_at: float) -> None:
        self.data = data
        self.etag = sha256[:12].hex()
        self.checked_at = checked_at
        self.media = media.sniff(data)


class HotSet:
    def __init__(self, capacity: float) -> None:
        self.bytes = 0
        self._capacity = capacity
        self._tiles: OrderedDict[int, CachedTile] = OrderedDict()

    def get(self, key: int) -> CachedTile | None:
        tile = self._tiles.get(key)
        if tile is not None:
            self._tiles.move_to_end(key)
        return tile

    def add(self, key: int, tile: CachedTile) -> None:
        if key in self._tiles:
            self.forget([key])
        self._tiles[key] = tile
        self.bytes += len(tile.data) + ENTRY_BYTES
        while self.bytes > self._capacity:
            self.bytes -= len(self._tiles.popitem(last=False)[1].data) + ENTRY_BYTES

    def forget(self, keys: Iterable[int]) -> None:
        for key in keys:
            if tile := self._tiles.pop(key, None):
                self.bytes -= len(tile.data) + ENTRY_BYTES
