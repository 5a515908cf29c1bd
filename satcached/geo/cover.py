"""The tiles that an area needs, as spans."""

import math
from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple

from satcached.geo.area import Area
from satcached.geo.raster import Raster, Run, point_run, polygon_runs, segment_runs
from satcached.geo.shapes import Path, Shapes
from satcached.geo.span import Span
from satcached.geo.tile import EDGE_TOLERANCE, EQUATOR_M, Box, LonLat, column_of, row_of, tile_at

# Work is counted in columns of a buffer's disc, which take a microsecond or two each.
MAX_WORK = 1_000_000
ROUGH_WORK = 150_000  # A cover that cannot be exact only serves an estimate, so it gets less.
NEW_COLUMN_WORK = 6  # A column not seen before must also be stored, sorted and coarsened.
BAND_WORK = 20
MAX_FIXED_WORK = 2_500_000  # For a corridor's bands, which take time but no memory.
# A track with more bands than MAX_WORK allows is thinned further. The first share of the
# corridor's half width, tiles included, that is enough is used. It adds about that share of tiles.
THINNING_SHARES = (0.02, 0.04)
MAX_THINNING_M = 100
MAX_SPANS = 400_000  # Over all zooms; it bounds the memory of a cover.
MAX_ROUGH_SPANS = 50_000


class Cover(NamedTuple):
    """An area's tiles at a range of zooms."""

    spans: list[Span]  # In (z, x0, y0) order.
    exact: bool  # If not, the spans hold the area's tiles and more.


class _Work(NamedTuple):
    """What it takes to scan some shapes, known before the scan."""

    fixed: float
    at_zoom_0: float  # It doubles with each zoom.

    def finest_zoom(self, budget: float, max_zoom: int) -> int | None:
        zooms = range(max_zoom, -1, -1)
        return next((z for z in zooms if self.at_zoom_0 * (1 << z) <= budget), None)


def cover(area: Area, z: int) -> list[Span]:
    """The area's tiles at one zoom, as disjoint spans in (x0, y0) order.

    The time grows with the columns that the shapes cross. `covers` puts a limit on it.
    """
    if area.shapes is None:
        return _box_spans(area.box, z)
    return Raster(z, _Scan(area.shapes, area.buffer_m).runs(z)).spans()


def covers(area: Area, min_zoom: int, max_zoom: int) -> Cover:
    """The area's tiles at a range of zooms, in bounded time and memory for any area."""
    zooms = range(min_zoom, max_zoom + 1)
    if area.shapes is None:
        return Cover(_box_cover(area.box, zooms), exact=True)
    scan = _Scan(area.shapes, area.buffer_m)
    work = scan.work()
    for share in THINNING_SHARES:
        if not area.buffer_m or max(work.fixed, work.at_zoom_0 * (1 << max_zoom)) <= MAX_WORK:
            break
        lat = max(abs(area.box.south), abs(area.box.north))
        tile_m = EQUATOR_M * math.cos(math.radians(lat)) / (1 << max_zoom)
        tolerance_m = min(MAX_THINNING_M, share * (area.buffer_m + tile_m / 2))
        scan = _Scan(area.shapes, area.buffer_m, tolerance_m)
        work = scan.work()
    z = work.finest_zoom(MAX_WORK, max_zoom) if work.fixed <= MAX_FIXED_WORK else None
    if z is None:
        return Cover(_box_cover(area.box, zooms), exact=False)
    if z < max_zoom:
        z = work.finest_zoom(ROUGH_WORK, z) or 0
    # One scan serves all zooms: a tile is needed just when one of its children is.
    raster = Raster(z, scan.runs(z))
    if z == max_zoom and (spans := _pyramid(raster, min_zoom)) is not None:
        return Cover(spans, exact=True)
    return Cover(_rough_cover(raster, zooms), exact=False)


def _pyramid(raster: Raster, min_zoom: int) -> list[Span] | None:
    """The spans of each zoom from `min_zoom` to the raster's own, or None if they are too many."""
    layers = []
    room = MAX_SPANS
    for z in range(raster.z, min_zoom - 1, -1):
        raster = raster.coarsened(z)
        room -= len(raster.runs)
        if room < 0:
            return None
        layers.append(raster)
    return [span for layer in reversed(layers) for span in layer.spans()]


def _rough_cover(raster: Raster, zooms: range) -> list[Span]:
    """A superset: zooms finer than the raster's get its spans, scaled up."""
    while (excess := len(raster.runs) * len(zooms) // MAX_ROUGH_SPANS) > 0:
        # Each zoom less halves the runs of a line or an outline.
        raster = raster.coarsened(max(0, raster.z - excess.bit_length()))
    coarse = [span for z in zooms if z < raster.z for span in raster.coarsened(z).spans()]
    finest = raster.spans()
    return coarse + [_scaled_up(span, z) for z in zooms if z >= raster.z for span in finest]


def _scaled_up(span: Span, z: int) -> Span:
    n = 1 << (z - span.z)
    return Span(z, span.x0 * n, (span.x1 + 1) * n - 1, span.y0 * n, (span.y1 + 1) * n - 1)


class _Scan:
    """Shapes made ready to be drawn at any zoom."""

    def __init__(self, shapes: Shapes, buffer_m: float, tolerance_m: float = 0) -> None:
        from satcached.geo.corridor import Corridor  # a daemon that has only boxes needs none

        self._shapes = shapes
        self._corridor = Corridor(shapes.paths(), buffer_m, tolerance_m) if buffer_m else None

    def runs(self, z: int) -> Iterator[Run]:
        for rings in self._shapes.polygons:
            yield from polygon_runs(rings, z)
        if self._corridor:
            yield from self._corridor.runs(z)
            return
        for point in self._shapes.points:
            yield point_run(point, z)
        for line in self._shapes.lines:
            for a, b in pairwise(line):
                yield from segment_runs(a, b, z)

    def work(self) -> _Work:
        from satcached.geo.corridor import count_pieces

        fixed, at_zoom_0 = 0, _sideways_travel(self._shapes.paths()) * NEW_COLUMN_WORK
        if self._corridor:
            at_zoom_0 *= 2  # A band has two sides.
            for path in self._corridor.paths:
                bands = count_pieces(path)
                fixed += bands * BAND_WORK + NEW_COLUMN_WORK
                at_zoom_0 += self._corridor.width(path) * (bands + NEW_COLUMN_WORK)
        return _Work(fixed, at_zoom_0)


def _sideways_travel(paths: Iterable[Path]) -> float:
    """How far the paths move east and west, in widths of the map."""
    return sum(abs(b.lon - a.lon) for path in paths for a, b in pairwise(path)) / 360


def _box_cover(box: Box, zooms: range) -> list[Span]:
    return [span for z in zooms for span in _box_spans(box, z)]


def _box_spans(box: Box, z: int) -> list[Span]:
    """An edge that lies on a tile boundary does not take the tile beyond it."""
    last = (1 << z) - 1
    tolerance = EDGE_TOLERANCE * (1 << z)
    _, x0, y0 = tile_at(LonLat(box.west, box.north), z)
    x1 = math.floor(column_of(box.east, z) - tolerance)
    y1 = max(y0, math.floor(row_of(box.south, z) - tolerance))
    if box.west <= box.east:
        return [Span(z, x0, max(x0, x1), y0, y1)]
    if x1 < 0:  # It ends on the antimeridian.
        return [Span(z, x0, last, y0, y1)]
    if box.west == 180:
        return [Span(z, 0, x1, y0, y1)]
    if x1 + 1 >= x0:
        return [Span(z, 0, last, y0, y1)]
    return [Span(z, 0, x1, y0, y1), Span(z, x0, last, y0, y1)]
