"""Tiles in memory."""

import itertools
from collections import OrderedDict
from collections.abc import Iterable

from satcached.media.tile_data import TileData

# What Python spends on an entry besides the tile: its objects and its place in the table.
ENTRY_BYTES = 600
KEYS_A_STORE = 1 << 53


class MemoryCache:
    """The most recently read tiles, up to a number of bytes.

    Stores share it. Each adds its own offset to its keys.
    """

    def __init__(self, capacity: float) -> None:
        self.bytes = 0
        self.capacity = capacity
        self.offsets = itertools.count(0, KEYS_A_STORE)
        self.tiles: OrderedDict[int, TileData] = OrderedDict()  # the last read comes last
        self._read_once: set[int] = set()

    def resize(self, capacity: float) -> None:
        """What is too much leaves when the next tile is added."""
        self.capacity = capacity

    def offer(self, key: int, tile: TileData) -> None:
        """When full, caches a tile only on its second read, so that a scan evicts nothing."""
        if key in self._read_once or self.bytes + len(tile.data) + ENTRY_BYTES <= self.capacity:
            self.add(key, tile)
        elif len(self._read_once) < len(self.tiles):
            self._read_once.add(key)
        else:
            self._read_once = {key}

    def add(self, key: int, tile: TileData) -> None:
        if key in self.tiles:
            self.forget([key])
        self.tiles[key] = tile
        self.bytes += len(tile.data) + ENTRY_BYTES
        while self.bytes > self.capacity:
            self.bytes -= len(self.tiles.popitem(last=False)[1].data) + ENTRY_BYTES

    def forget_store(self, offset: int) -> None:
        self.forget([key for key in self.tiles if 0 <= key - offset < KEYS_A_STORE])

    def forget(self, keys: Iterable[int], offset: int = 0) -> None:
        for key in keys:
            if tile := self.tiles.pop(key + offset, None):
                self.bytes -= len(tile.data) + ENTRY_BYTES
