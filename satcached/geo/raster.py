"""A set of tiles held as runs of rows per column, and the drawing of lines and polygons on it."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import pairwise

from satcached.geo.shapes import Path
from satcached.geo.span import Span, join_columns
from satcached.geo.tile import EDGE_TOLERANCE, LonLat, column_of, tile_at

# A column with its first and last row. Either may lie off the map until a Raster takes it.
Run = tuple[int, int, int]


class Raster:
    """The union of some runs. Columns wrap round the map, and rows clamp to its edges."""

    def __init__(self, z: int, runs: Iterable[Run]) -> None:
        self.z = z
        last = (1 << z) - 1
        columns: dict[int, list[tuple[int, int]]] = defaultdict(list)
        for x, y0, y1 in runs:
            rows = columns[x & last]
            # A path mostly overlaps what it drew just before; merging that at once saves memory.
            if rows and y0 <= (before := rows[-1])[1] and before[0] <= y1:
                if y0 < before[0] or y1 > before[1]:
                    rows[-1] = (min(y0, before[0]), max(y1, before[1]))
            else:
                rows.append((y0, y1))
        self.runs: list[Run] = []  # Disjoint, in (x, y) order.
        for x in sorted(columns):
            self._add_column(x, sorted(columns.pop(x)), last)

    def _add_column(self, x: int, rows: list[tuple[int, int]], last: int) -> None:
        start = end = -2
        for y0, y1 in rows:
            if y0 < 0 or y1 > last:
                y0, y1 = max(0, min(last, y0)), max(0, min(last, y1))
            if y0 > end + 1:
                start, end = y0, y1
                self.runs.append((x, start, end))
            elif y1 > end:
                end = y1
                self.runs[-1] = (x, start, end)

    def coarsened(self, z: int) -> "Raster":
        """The tiles of a lower zoom that hold these."""
        shift = self.z - z
        if not shift:
            return self
        return Raster(z, ((x >> shift, y0 >> shift, y1 >> shift) for x, y0, y1 in self.runs))

    def spans(self) -> list[Span]:
        """The tiles as disjoint rectangles, in (x0, y0) order."""
        columns = (Span(self.z, x, x, y0, y1) for x, y0, y1 in self.runs)
        return sorted(join_columns(columns), key=lambda span: (span.x0, span.y0))


def point_run(point: LonLat, z: int) -> Run:
    _, x, y = tile_at(LonLat(math.remainder(point.lon, 360), point.lat), z)
    return x, y, y


def segment_runs(a: LonLat, b: LonLat, z: int, *, grazed: bool = True) -> Iterator[Run]:
    """The tiles under a segment that is straight in longitude and latitude.

    With `grazed` false, a tile is left out if the segment only meets its edge.
    """
    (west, lat), (east, east_lat) = (a, b) if a <= b else (b, a)
    side = 1 << z
    tolerance = EDGE_TOLERANCE * side
    slack = tolerance if grazed else -tolerance
    start, end = column_of(west, z), column_of(east, z)
    x0, x1 = math.floor(start + tolerance), math.floor(end + slack)
    if grazed and east == 180:
        x0, x1 = min(x0, side - 1), side - 1
    slope = (east_lat - lat) / (end - start) if end > start else 0
    entry = _row(lat, side)
    for x in range(x0, x1 + 1):
        leave = _row(east_lat if x == x1 else lat + slope * (min(x + 1, end) - start), side)
        top, bottom = (entry, leave) if entry < leave else (leave, entry)
        y0, y1 = math.floor(top + tolerance), math.floor(bottom + slack)
        if y0 <= y1:
            yield x, y0, y1
        entry = leave


def polygon_runs(rings: tuple[Path, ...], z: int) -> Iterator[Run]:
    """The tiles that share some area with a polygon.

    Such a tile either has an edge through it, or lies wholly inside; and then so does its part of
    the column's centre line, which is inside between every odd crossing of an edge and the next.
    """
    side = 1 << z
    tolerance = EDGE_TOLERANCE * side
    crossings: dict[int, list[float]] = defaultdict(list)
    drawn = False
    for ring in rings:
        for a, b in pairwise(ring):
            for run in segment_runs(a, b, z, grazed=False):
                drawn = True
                yield run
            start, end = column_of(a.lon, z) - 0.5, column_of(b.lon, z) - 0.5
            for x in range(math.ceil(min(start, end)), math.ceil(max(start, end))):
                lat = a.lat + (b.lat - a.lat) * (x - start) / (end - start)
                crossings[x % side].append(_row(lat, side))
    while crossings:
        x, rows = crossings.popitem()
        rows.sort()
        for top, bottom in zip(rows[::2], rows[1::2], strict=False):
            y0, y1 = math.floor(top + tolerance), math.floor(bottom - tolerance)
            if y0 <= y1:
                drawn = True
                yield x, y0, y1
    if not drawn:  # It has no area and lies on tile edges; like such a box, it gets a tile.
        yield point_run(rings[0][0], z)


def _row(lat: float, side: int) -> float:
    """As `row_of`, but running on past the map's edges, so that what lies there keeps a height."""
    lat = 90 if lat > 90 else -90 if lat < -90 else lat
    return (0.5 - math.asinh(math.tan(math.radians(lat))) / math.tau) * side
