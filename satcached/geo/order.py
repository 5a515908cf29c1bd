"""The order in which to fetch a zoom's tiles, so that the most useful ones come first."""

import heapq
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise

from satcached.geo.area import Area
from satcached.geo.route import Route
from satcached.geo.shapes import Path
from satcached.geo.span import Span, frame
from satcached.geo.tile import (
    EQUATOR_M,
    MAX_LATITUDE,
    METRES_PER_DEGREE,
    LonLat,
    Tile,
    column_of,
    latitude_of,
    longitude_of,
    row_of,
)

# A step looks at every column within the buffer, so a wide buffer takes long steps.
STEPS_PER_RADIUS = 4
# A route is abandoned after this many steps with no tile. This bounds the pause between tiles.
MAX_IDLE_STEPS = 50_000
ON_ROUTE_SLACK_M = 500
# Further tiles come in rings, column by column. A column's tiles share pages in the store's
# indexes; in exact order, each tile of a large area would rewrite two pages for itself.
IN_EXACT_ORDER = 256
RING_RATIO = 1.2  # of the outer radius to the inner

# Minus the cosine of the distance to the next tile, that tile's x and y, the step to the one after
# it, the last y, and the column's term in the cosine.
_Cursor = tuple[float, int, int, int, int, float]


def walk(area: Area | None, spans: Sequence[Span]) -> Iterator[Tile]:
    """Each tile of one zoom's disjoint spans, once, holding no more than their columns in memory.

    The order is along the area's lines from their start if it has any, else from its centre
    outward. With no area, the centre is that of the spans.
    """
    if not spans:
        return iter(())
    if area is None:
        x0, y0, width, height = frame(spans)
        z = spans[0].z
        middle = LonLat(longitude_of(x0 + width / 2, z), latitude_of(y0 + height / 2, z))
        return _outward(middle, spans)
    if area.shapes and area.shapes.lines:
        return _along(area.shapes.lines, area.buffer_m, spans)
    west, south, east, north = area.box
    lon = (west + east) / 2 + (180 if west > east else 0)
    return _outward(LonLat(lon, (south + north) / 2), spans)


def walk_onward(area: Area, spans: Sequence[Span], position: LonLat) -> Iterator[Tile]:
    """The tiles along the area's lines, from a position on them to their end. None if it is off."""
    lines = area.shapes.lines if area.shapes else ()
    if not (lines and spans):
        return iter(())
    route, width_m = Route(lines), area.buffer_m + ON_ROUTE_SLACK_M
    match = route.match(position, None, range(len(route) - 1), 0, width_m)
    ahead = [(a, b) for a, b, _ in route.legs_from(match.along_m)] if match else []
    return _along(ahead, area.buffer_m, spans, takes_rest=False) if ahead else iter(())


def _outward(origin: LonLat, spans: Sequence[Span]) -> Iterator[Tile]:
    """By great-circle distance to each tile's centre: a merge of cursors that move away."""
    z = spans[0].z
    side = 1 << z
    radians_per_tile = math.tau / side
    sin_lat, cos_lat = math.sin(math.radians(origin.lat)), math.cos(math.radians(origin.lat))
    origin_x = column_of(origin.lon, z) - 0.5
    heap: list[_Cursor] = []

    def cursor(x: int, y: int, step: int, last: int, term: float) -> _Cursor:
        height = math.pi - (y + 0.5) * radians_per_tile
        return -(sin_lat * math.sinh(height) + term) / math.cosh(height), x, y, step, last, term

    def open_column(term: float, x: int, y0: int, y1: int) -> None:
        # Distance along a meridian turns once: at its nearest point, or on the far side of the
        # globe at its farthest.
        turn_lat = math.degrees(math.atan2(sin_lat if term >= 0 else -sin_lat, abs(term)))
        turn = round(row_of(turn_lat, z))
        for top, bottom, away in ((y0, min(y1, turn - 1), -1), (max(y0, turn), y1, 1)):
            if top <= bottom:
                step = away if term >= 0 else -away
                first, last = (top, bottom) if step > 0 else (bottom, top)
                heapq.heappush(heap, cursor(x, first, step, last, term))

    closed = sorted(
        (cos_lat * math.cos((x - origin_x) * radians_per_tile), x, span.y0, span.y1)
        for span in spans
        for x in range(span.x0, span.x1 + 1)
    )

    def reaches(edge: float) -> bool:
        return -math.hypot(sin_lat, max(0, closed[-1][0])) <= edge

    count = 0
    while closed or heap:
        # A column is opened only when its meridian comes as near as the next tile.
        while closed and (not heap or reaches(heap[0][0])):
            open_column(*closed.pop())
        edge = heap[0][0] if count < IN_EXACT_ORDER else _ring_edge(heap[0][0])
        while closed and reaches(edge):
            open_column(*closed.pop())
        ring = []
        while heap and heap[0][0] <= edge:
            ring.append(heapq.heappop(heap))
        for _, x, first, step, last, term in sorted(ring, key=lambda cursor: cursor[1:3]):
            for y in range(first, last + step, step):
                if y != first and (beyond := cursor(x, y, step, last, term))[0] > edge:
                    heapq.heappush(heap, beyond)
                    break
                count += 1
                yield Tile(z, x, y)


def _ring_edge(inner: float) -> float:
    """Both edges are given as minus the cosine of their distance."""
    distance = math.acos(max(-1, min(1, -inner)))
    return max(inner, -math.cos(min(math.pi, distance * RING_RATIO)))


def _along(
    routes: Sequence[Path], buffer_m: float, spans: Sequence[Span], *, takes_rest: bool = True
) -> Iterator[Tile]:
    """Move a disc along the routes and take the tiles that it meets; then take the rest."""
    z = spans[0].z
    remaining = _Remaining(spans)
    position = routes[0][0]
    stop = (math.inf, math.inf)
    idle_steps = 0
    for position, step in _steps(routes, buffer_m, z):
        idle_steps += 1
        if not remaining.columns or idle_steps > MAX_IDLE_STEPS:
            break
        here = (column_of(position.lon, z), row_of(position.lat, z))
        if math.dist(here, stop) < step / 2:
            continue
        stop = here
        # One step and one tile more reach all that the buffer touches between two stops.
        radius = _radius_in_tiles(buffer_m, position.lat, z) + step + 1
        if taken := remaining.take_disc(*here, radius):
            idle_steps = 0
            yield from _outward(position, taken)
    if takes_rest and (rest := [span for each in remaining.columns.values() for span in each]):
        yield from _outward(position, rest)


def _steps(routes: Sequence[Path], buffer_m: float, z: int) -> Iterator[tuple[LonLat, float]]:
    """Positions along the routes, each with the most tiles that lie between it and the next."""
    for route in routes:
        for a, b in pairwise(route):
            east, north = b.lon - a.lon, b.lat - a.lat
            done = 0.0
            while done < 1:
                lat = a.lat + north * done
                step = max(1, _radius_in_tiles(buffer_m, lat, z) / STEPS_PER_RADIUS)
                yield LonLat(a.lon + east * done, lat), step
                length = math.hypot(east, north * _map_scale(lat)) / 360 * (1 << z)
                done += step / max(step, length)
        yield route[-1], 1


def _map_scale(lat: float) -> float:
    return 1 / math.cos(math.radians(min(abs(lat), MAX_LATITUDE)))


def _radius_in_tiles(buffer_m: float, lat: float, z: int) -> float:
    """The buffer on its poleward side, where it is widest on the map."""
    return buffer_m / EQUATOR_M * (1 << z) * _map_scale(abs(lat) + buffer_m / METRES_PER_DEGREE)


class _Remaining:
    """The tiles not yet taken, as one-column spans by column."""

    def __init__(self, spans: Sequence[Span]) -> None:
        self._side = 1 << spans[0].z
        self.columns: dict[int, list[Span]] = defaultdict(list)
        for span in spans:
            for column in span.columns():
                self.columns[column.x0].append(column)

    def take_disc(self, column: float, row: float, radius: float) -> list[Span]:
        """Remove and return the tiles whose centres lie in a disc."""
        taken = []
        for unwrapped in range(math.ceil(column - radius - 0.5), math.floor(column + radius + 0.5)):
            if (x := unwrapped % self._side) in self.columns:
                reach = math.sqrt(max(0, radius**2 - (unwrapped + 0.5 - column) ** 2))
                taken += self._take(x, math.ceil(row - reach - 0.5), math.floor(row + reach - 0.5))
        return taken

    def _take(self, x: int, top: int, bottom: int) -> list[Span]:
        taken, kept = [], []
        for span in self.columns.pop(x):
            y0, y1 = max(span.y0, top), min(span.y1, bottom)
            if y0 > y1:
                kept.append(span)
                continue
            taken.append(Span(span.z, x, x, y0, y1))
            if span.y0 < y0:
                kept.append(Span(span.z, x, x, span.y0, y0 - 1))
            if y1 < span.y1:
                kept.append(Span(span.z, x, x, y1 + 1, span.y1))
        if kept:
            self.columns[x] = kept
        return taken
