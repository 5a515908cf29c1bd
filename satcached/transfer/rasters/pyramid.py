"""Makes the tiles of every zoom from rasters, on all cores, in memory that does not grow.

Threads draw blocks of tiles. The blocks come in the order of a quadtree, so that only one coarser
tile of each zoom is unfinished at a time.
"""

import contextlib
import math
import os
import threading
from collections import Counter, deque
from collections.abc import Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import NamedTuple

from satcached.base import heap
from satcached.geo.span import Span
from satcached.geo.tile import Box, Tile, ancestor, column_of, row_of
from satcached.media.media import USUAL_PIXELS as SIDE
from satcached.transfer.batches import TileRow
from satcached.transfer.rasters import pixels as px
from satcached.transfer.rasters.bands import Conversion
from satcached.transfer.rasters.dataset import gdal_for
from satcached.transfer.rasters.pixels import Pixels
from satcached.transfer.rasters.raster_file import RasterFile, RasterReader
from satcached.transfer.rasters.warping import MapPart, draw

BLOCK_ZOOMS = 2  # a block is 4 x 4 tiles
MAX_THREADS = 4
MAX_OPEN_FILES = 32
REPORT_EVERY_S = 1
SPARE_DISK_BYTES = 1_000_000_000  # that unpacking a raster leaves free


class Sheet(NamedTuple):
    """A raster in a mosaic."""

    raster: RasterFile
    conversion: Conversion


class Pyramid:
    """The tiles of some sheets, of which the last is on top.

    `drawn_zoom` is resampled from the sheets, and each coarser zoom is the mean of the one before.
    """

    def __init__(
        self, sheets: list[Sheet], zooms: range, drawn_zoom: int, encoding: str | None
    ) -> None:
        self._sheets, self._zooms, self._encoding = sheets, zooms, encoding
        self._drawn_zoom, self._block_zoom = drawn_zoom, max(0, drawn_zoom - BLOCK_ZOOMS)
        self._readers: dict[Sheet, RasterReader] = {}  # the last was used last
        self._users, self._lock = Counter[Sheet](), threading.Lock()
        self.share_done = 0.0

    def tiles(self) -> Generator[list[TileRow]]:
        """Gives an empty list each second that it has no tiles."""
        heap.keep_large_blocks_apart()
        total = sum(1 for _ in self._blocks(Tile(0, 0, 0), self._sheets))
        unfinished: dict[int, tuple[Tile, Pixels]] = {}
        threads = min(MAX_THREADS, len(os.sched_getaffinity(0)))
        pool = ThreadPoolExecutor(threads, "raster")
        try:
            for done, (block, coming) in enumerate(self._started(pool, 2 * threads), 1):
                while not wait([coming], REPORT_EVERY_S).done:
                    yield []
                rows, half = coming.result()
                self.share_done = done / total
                yield rows if half is None else rows + self._carry(unfinished, block, half)
            while unfinished:
                yield self._finish(unfinished, max(unfinished))
        finally:
            for reader in list(self._readers.values()):
                reader.is_cancelled = True
            pool.shutdown(cancel_futures=True)
            while self._readers:
                self._readers.popitem()[1].close()

    def _started(
        self, pool: ThreadPoolExecutor, ahead: int
    ) -> Iterator[tuple[Tile, Future[tuple[list[TileRow], Pixels | None]]]]:
        started = deque[tuple[Tile, Future[tuple[list[TileRow], Pixels | None]]]]()
        for block, sheets in self._blocks(Tile(0, 0, 0), self._sheets):
            started.append((block, pool.submit(self._make_block, block, sheets)))
            if len(started) > ahead:
                yield started.popleft()
        yield from started

    def _blocks(self, tile: Tile, sheets: list[Sheet]) -> Iterator[tuple[Tile, list[Sheet]]]:
        sheets = [
            each for each in sheets if overlaps(each.raster.place.box, tile, self._drawn_zoom)
        ]
        if sheets and tile.z == self._block_zoom:
            yield tile, sheets
        elif sheets:
            for down, across in ((0, 0), (0, 1), (1, 0), (1, 1)):
                child = Tile(tile.z + 1, 2 * tile.x + across, 2 * tile.y + down)
                yield from self._blocks(child, sheets)

    def _make_block(self, block: Tile, sheets: list[Sheet]) -> tuple[list[TileRow], Pixels | None]:
        """Its tiles down to its own zoom, and its quarter of its parent, if it has any ground."""
        pixels = px.empty(SIDE << (self._drawn_zoom - block.z), bool(self._encoding))
        for sheet in sheets:
            with gdal_for(sheet.raster.found.name), self._reader(sheet) as reader:
                draw_tile(sheet.raster, reader, block, self._drawn_zoom, pixels)
        if not pixels[-1].any():
            return [], None
        rows = []
        for z in range(self._drawn_zoom, block.z - 1, -1):
            count = 1 << (z - block.z)
            for _, x, y in Span(z, 0, count - 1, 0, count - 1).tiles():
                own = pixels[:, y * SIDE : (y + 1) * SIDE, x * SIDE : (x + 1) * SIDE]
                rows += self._encoded(Tile(z, block.x * count + x, block.y * count + y), own)
            pixels = px.halved(pixels, z)
        return rows, pixels

    def _carry(
        self, unfinished: dict[int, tuple[Tile, Pixels]], tile: Tile, half: Pixels
    ) -> list[TileRow]:
        """Puts a tile into its parent. The parent before that one is then whole."""
        if tile.z == 0:
            return []
        parent, rows = ancestor(tile, tile.z - 1), []
        if parent.z in unfinished and unfinished[parent.z][0] != parent:
            rows = self._finish(unfinished, parent.z)
        _, pixels = unfinished.setdefault(parent.z, (parent, px.empty(SIDE, bool(self._encoding))))
        left, top = tile.x % 2 * SIDE // 2, tile.y % 2 * SIDE // 2
        pixels[:, top : top + SIDE // 2, left : left + SIDE // 2] = half
        return rows

    def _finish(self, unfinished: dict[int, tuple[Tile, Pixels]], z: int) -> list[TileRow]:
        tile, pixels = unfinished.pop(z)
        return self._encoded(tile, pixels) + self._carry(unfinished, tile, px.halved(pixels, z))

    def _encoded(self, tile: Tile, pixels: Pixels) -> list[TileRow]:
        is_wanted = tile.z in self._zooms and pixels[-1].any()
        return [(*tile, px.as_tile(pixels, self._encoding))] if is_wanted else []

    @contextlib.contextmanager
    def _reader(self, sheet: Sheet) -> Iterator[RasterReader]:
        with self._lock:
            reader = self._readers.pop(sheet, None) or RasterReader(*sheet, SPARE_DISK_BYTES)
            if len(self._readers) >= MAX_OPEN_FILES:
                self._readers.pop(next(s for s in self._readers if not self._users[s])).close()
            self._readers[sheet] = reader
            self._users[sheet] += 1
        try:
            yield reader
        finally:
            with self._lock:
                self._users[sheet] -= 1


def draw_tile(raster: RasterFile, reader: RasterReader, tile: Tile, z: int, onto: Pixels) -> None:
    """`onto` holds the tile's ground in the pixels of zoom `z`."""
    for whole, part in overlaps(raster.place.box, tile, z):
        draw(raster.place, reader.read, part, whole.view(onto, part))


def overlaps(box: Box, tile: Tile, z: int) -> list[tuple[MapPart, MapPart]]:
    """The tile and its share of the box, in the pixels of zoom `z`.

    A box that goes on past 180 may meet the tile one turn further east, or on both turns.
    """
    side, covered = SIDE << (z - tile.z), _map_part(box, z)
    turns = (MapPart(z, tile.x * side + by, tile.y * side, side, side) for by in (0, SIDE << z))
    return [(whole, part) for whole in turns if (part := whole.intersection(covered))]


def spans(box: Box, z: int) -> list[Span]:
    """The tiles that the box touches."""
    part, last = _map_part(box, z), (1 << z) - 1
    x0, x1 = part.left // SIDE, (part.left + part.width - 1) // SIDE
    rows = (part.top // SIDE, min(last, (part.top + part.height - 1) // SIDE))
    wrapped = [Span(z, 0, x1 - last - 1, *rows)] if x1 > last else []
    return [Span(z, x0, min(x1, last), *rows), *wrapped]


def _map_part(box: Box, z: int) -> MapPart:
    left, top = int(column_of(box.west, z) * SIDE), int(row_of(box.north, z) * SIDE)
    right, bottom = (math.ceil(at * SIDE) for at in (column_of(box.east, z), row_of(box.south, z)))
    return MapPart(z, left, top, max(1, right - left), max(1, bottom - top))
