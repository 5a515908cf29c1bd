"""What is on board in a view of the map, in cells few enough to draw."""

import asyncio
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any

from msgspec import Struct

from satcached.geo import columns
from satcached.geo.area import Area
from satcached.geo.cover import cover
from satcached.geo.span import Span, join_columns, to_geojson
from satcached.jobs.planning.hidden import StackedArea, ground_of, stored_among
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
    """A stack's tile is on board if its ground is, or if upper members cover it wholly."""
    ground, counted_zoom = ground_of(layer), z
    if layer.config.stack and ground.has_source:  # its finest ground is enlarged
        counted_zoom = min(z, ground.extent.max_zoom)
    cell_zoom = _cell_zoom(area, counted_zoom)
    view = cover(area, cell_zoom)
    counts = Counter(await ground.count_by_cell(view, counted_zoom))
    if layer.config.stack:
        shift = counted_zoom - cell_zoom
        for column in await _only_covered(layer, ground, view, counted_zoom):
            counts.update((tile.x >> shift, tile.y >> shift) for tile in column.tiles())
    features = await asyncio.to_thread(_drawn, view, counts, counted_zoom)
    return Overview("FeatureCollection", z, cell_zoom, features)


async def _only_covered(stack: Layer, ground: Layer, view: Sequence[Span], z: int) -> list[Span]:
    """The view's tiles of that zoom that upper members cover, and that `ground` does not hold."""
    spans = [_at_zoom(cells, zoom) for zoom in range(z + 1) for cells in view]
    hidden = await StackedArea(stack, spans).hidden(ground, z)
    return columns.without(hidden, await stored_among(ground, hidden))


def _at_zoom(cells: Span, z: int) -> Span:
    x0, y0 = (edge << z >> cells.z for edge in (cells.x0, cells.y0))
    x1, y1 = ((edge + 1 << z) - 1 >> cells.z for edge in (cells.x1, cells.y1))
    return Span(z, x0, x1, y0, y1)


def _cell_zoom(area: Area, z: int) -> int:
    return next(
        c for c in range(z, -1, -1) if sum(span.size for span in cover(area, c)) <= MAX_CELLS
    )


def _drawn(view: Sequence[Span], counts: CellCounts, z: int) -> list[dict[str, Any]]:
    runs = [run for cells in view for run in _runs(cells, counts, z)]
    return [
        {"type": "Feature", "geometry": to_geojson(block), "properties": {"status": status}}
        for status in STATUSES
        for block in join_columns(span for found, span in runs if found == status)
    ]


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
