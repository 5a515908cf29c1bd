"""Tiles travel in batches: their sizes, reading one ahead, and checking one."""

import contextlib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from time import thread_time
from typing import TypeVar

from satcached.base.errors import BadTile
from satcached.geo.tile import Tile
from satcached.media.tile_data import TileData

MAX_BATCH_TILES = 1000
BATCH_BYTES = 1_000_000
# Where no slow link is in the way. Each batch costs a request and a commit.
LOCAL_BATCH_BYTES = 2_500_000
SAMPLE_TILES = 4
SLOW_TILE_S = 0.00015  # quicker checks are mostly Python, which a second thread would only hinder

T = TypeVar("T")
TileRow = tuple[int, int, int, bytes]  # z, x, y in XYZ order, and the tile
CheckedBatch = list[tuple[Tile, TileData]]


@contextlib.contextmanager
def read_ahead(batches: Iterator[T]) -> Iterator[Iterator[T]]:
    """Runs `batches` on a thread, one batch ahead, so that both disks stay busy.

    That thread has ended when the block does.
    """

    def taken() -> Iterator[T]:
        coming = thread.submit(next, batches, None)
        while (batch := coming.result()) is not None:
            coming = thread.submit(next, batches, None)
            yield batch

    with ThreadPoolExecutor(1, "read-ahead") as thread:
        yield taken()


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
