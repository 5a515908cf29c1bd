"""What is on board in a view of the map, in cells few enough to draw."""

import asyncio
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any

from msgspec import Struct

from satcached.geo.area import Area
from satcached.geo.cover import cover
from satcached.geo.span import Span, join_columns, to_geojson
from satcached.layers.layer import CellCounts, Layer

MAX_CELLS = 16_000
STATUSES = ("stored", "partial", "missing")


class Overview(Struct):
    """Each feature is a block of cells. A cell is one tile of `cell_zoom`."""

    type: str
    zoom: int
    cell_zoom: int
    features: list[dict[str, Any]]


async def of_view(layer: Layer, area: Area, z: int) -> Overview:
    cell_zoom = _cell_zoom(area, z)
    view = cover(area, cell_zoom)
    return await asyncio.to_thread(_drawn, view, await layer.count_by_cell(view, z), z, cell_zoom)


def _cell_zoom(area: Area, z: int) -> int:
    return next(
        c for c in range(z, -1, -1) if sum(span.size for span in cover(area, c)) <= MAX_CELLS
    )


def _drawn(view: Sequence[Span], counts: CellCounts, z: int, cell_zoom: int) -> Overview:
    runs = [run for cells in view for run in _runs(cells, counts, z)]
    features = [
        {"type": "Feature", "geometry": to_geojson(block), "properties": {"status": status}}
        for status in STATUSES
        for block in join_columns(span for found, span in runs if found == status)
    ]
    return Overview("FeatureCollection", z, cell_zoom, features)


def _runs(cells: Span, counts: CellCounts, z: int) -> Iterator[tuple[str, Span]]:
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
