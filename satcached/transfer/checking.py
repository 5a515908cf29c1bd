"""Checking a batch of tiles before an import stores it."""

from concurrent.futures import ThreadPoolExecutor
from time import thread_time

from satcached.base.errors import BadTile
from satcached.geo.tile import Tile
from satcached.media.tile_data import TileData
from satcached.transfer.header import TileRow

CheckedBatch = list[tuple[Tile, TileData]]

SAMPLE_TILES = 4
SLOW_TILE_S = 0.00015  # quicker checks are mostly Python, which a second thread would only hinder


def whole_tiles(rows: list[TileRow]) -> CheckedBatch:
    """In their order. Tiles that are slow to decode are shared between two threads."""
    began = thread_time()
    sample, rest = _whole(rows[:SAMPLE_TILES]), rows[SAMPLE_TILES:]
    if thread_time() - began < SAMPLE_TILES * SLOW_TILE_S:
        return sample + _whole(rest)
    with ThreadPoolExecutor(1, "import-check") as thread:
        second_half = thread.submit(_whole, rest[len(rest) // 2 :])
        return sample + _whole(rest[: len(rest) // 2]) + second_half.result()


def _whole(rows: list[TileRow]) -> CheckedBatch:
    good = []
    for z, x, y, data in rows:
        try:
            if (tile := Tile(z, x, y)).is_valid:
                good.append((tile, TileData.checked(data)))
        except BadTile:
            continue
    return good
