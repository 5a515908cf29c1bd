"""What is on board in a view of the map, in cells few enough to draw."""

import asyncio
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import groupby
from sqlite3 import Connection
from typing import Any

from msgspec import Struct

from satcached.base.errors import Invalid
from satcached.geo.area import Area
from satcached.geo.cover import cover
from satcached.geo.span import Span, join_columns, to_geojson
from satcached.geo.tile import Tile
from satcached.store.tiles import area_queries

MAX_CELLS = 16_000
MAX_LISTED = 300_000  # tiles of a read-only file in one view, since they are counted one by one
LISTED_AT_ONCE = 1024
STATUSES = ("stored", "partial", "missing")

Counts = Mapping[tuple[int, int], int]  # tiles, by the x and y of their cell


class Overview(Struct):
    """Each feature is a block of cells. A cell is one tile of `cell_zoom`."""

    type: str
    zoom: int
    cell_zoom: int
    features: list[dict[str, Any]]


def of_view(db: Connection, area: Area, z: int) -> Overview:
    cell_zoom = _cell_zoom(area, z)
    counted = [(c, area_queries.count_by_cell(db, c, z)) for c in cover(area, cell_zoom)]
    return _drawn(counted, z, cell_zoom)


async def of_listing(tiles_in: Callable[[Span, int], list[Tile]], area: Area, z: int) -> Overview:
    """For a file that can only list its tiles. Other requests are served between the listings."""
    cell_zoom = _cell_zoom(area, z)
    shift, view, listed = z - cell_zoom, list(cover(area, cell_zoom)), 0
    counts: Counter[tuple[int, int]] = Counter()
    spans = [
        Span(z, c.x0 << shift, (c.x1 + 1 << shift) - 1, c.y0 << shift, (c.y1 + 1 << shift) - 1)
        for c in view
    ]
    while spans:
        span = spans.pop()
        if len(tiles := tiles_in(span, LISTED_AT_ONCE + 1)) > LISTED_AT_ONCE:
            spans += _halves(span)
        else:
            counts.update((tile.x >> shift, tile.y >> shift) for tile in tiles)
            listed += len(tiles)
        if listed > MAX_LISTED:
            reason = f"`bbox` holds over {MAX_LISTED:,} tiles of this file; give a smaller one."
            raise Invalid.of({"bbox": reason})
        await asyncio.sleep(0)
    return await asyncio.to_thread(_drawn, [(cells, counts) for cells in view], z, cell_zoom)


def _halves(span: Span) -> list[Span]:
    if span.x0 < span.x1:  # columns first, since that is the order of an MBTiles index
        x = (span.x0 + span.x1) // 2
        return [span._replace(x1=x), span._replace(x0=x + 1)]
    y = (span.y0 + span.y1) // 2
    return [span._replace(y1=y), span._replace(y0=y + 1)]


def _cell_zoom(area: Area, z: int) -> int:
    return next(
        c for c in range(z, -1, -1) if sum(span.size for span in cover(area, c)) <= MAX_CELLS
    )


def _drawn(counted: Sequence[tuple[Span, Counts]], z: int, cell_zoom: int) -> Overview:
    runs = [run for cells, counts in counted for run in _runs(cells, counts, z)]
    features = [
        {"type": "Feature", "geometry": to_geojson(block), "properties": {"status": status}}
        for status in STATUSES
        for block in join_columns(span for found, span in runs if found == status)
    ]
    return Overview("FeatureCollection", z, cell_zoom, features)


def _runs(cells: Span, counts: Counts, z: int) -> Iterator[tuple[str, Span]]:
    whole = 4 ** (z - cells.z)
    for column in cells.columns():
        held = (counts.get((tile.x, tile.y), 0) for tile in column.tiles())
        y = column.y0
        for status, run in groupby(
            "stored" if count == whole else "partial" if count else "missing" for count in held
        ):
            length = len(list(run))
            yield status, column._replace(y0=y, y1=y + length - 1)
            y += length
