"""Lines that are travelled in order, and where on them a position lies."""

import bisect
import math
from array import array
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from satcached.geo import legs
from satcached.geo.shapes import MAX_POSITIONS, AreaError, Path
from satcached.geo.tile import METRES_PER_DEGREE, LonLat
from satcached.geo.track import Track

MAX_SKIP_M = 20_000  # further away, distances in the flat are too rough to go by


class Match(NamedTuple):
    score: float  # the lowest is the best
    along_m: float
    beside_m: float
    turn: float  # radians between the leg and the vehicle's course


class Route:
    """The lines that a vehicle travels, measured along their length.

    Legs are straight in degrees. The gap between two lines has no length, and is no leg.
    """

    def __init__(self, lines: Iterable[Iterable[LonLat]]) -> None:
        self._points, self._along, self._line_ends = Track(), array("d"), array("L")
        for line in lines:
            self.add_line(line)

    def add_line(self, line: Iterable[LonLat]) -> None:
        along_m, previous = self._along[-1] if self._along else 0, None
        for point in line:
            along_m += _length_m(previous, point) if previous else 0
            self._along.append(along_m)
            self._points.append(*point)
            previous = point
        self._line_ends.append(len(self._along))

    def __getitem__(self, index: int) -> LonLat:
        return LonLat(*self._points[index])

    def __len__(self) -> int:
        return len(self._along)

    @property
    def length_m(self) -> float:
        return self._along[-1]

    def legs_between(self, start_m: float, end_m: float) -> range:
        first = max(0, bisect.bisect_left(self._along, start_m) - 1)
        return range(first, min(len(self) - 1, bisect.bisect_right(self._along, end_m)))

    def match(
        self, position: LonLat, course: float | None, among: range, from_m: float, width_m: float
    ) -> Match | None:
        """Of legs that are about as near, it prefers the vehicle's direction, and then the one
        nearest to `from_m`. So neither a crossing nor the next line of a survey is taken."""
        east_m, best = METRES_PER_DEGREE * math.cos(math.radians(position.lat)), None
        lons, lats, along = self._points.lons, self._points.lats, self._along
        n = among.start
        while n < among.stop:
            beside = 0.0
            if length := along[n + 1] - along[n]:
                dx = (lons[n + 1] - lons[n]) * east_m
                dy = (lats[n + 1] - lats[n]) * METRES_PER_DEGREE
                middle = (lons[n] + lons[n + 1]) / 2
                x = math.remainder(position.lon - middle, 360) * east_m + dx / 2
                y = (position.lat - lats[n]) * METRES_PER_DEGREE
                share = max(0.0, min(1.0, (x * dx + y * dy) / (dx * dx + dy * dy or 1)))
                beside, at = math.hypot(x - share * dx, y - share * dy), along[n] + share * length
                if beside <= width_m:
                    turn = 0 if course is None else math.atan2(dx, dy) - course
                    turn = abs(math.remainder(turn, math.tau))
                    skipped = abs(at - from_m) / (abs(at - from_m) + 10 * width_m)
                    score = beside / width_m + turn / math.pi + skipped / 2
                    if best is None or score < best.score:
                        best = Match(score, at, beside, turn)
            n = self._next_leg(n, min(MAX_SKIP_M, (beside - width_m) / 2))
        return best

    def _next_leg(self, n: int, skip_m: float) -> int:
        """It skips only within a line, since the next line may begin anywhere."""
        if skip_m <= 0:
            return n + 1
        line_end = self._line_ends[bisect.bisect_right(self._line_ends, n)]
        return bisect.bisect_right(self._along, self._along[n + 1] + skip_m, n + 1, line_end) - 1

    def legs_from(self, along_m: float) -> Iterator[tuple[LonLat, LonLat, float]]:
        """The ends and the length of each leg from there on."""
        for n in self.legs_between(along_m, math.inf):
            start, end = self._along[n], self._along[n + 1]
            if end > max(start, along_m):
                a, b = self[n], self[n + 1]
                done = max(0.0, along_m - start)
                yield between(a, b, done / (end - start)), b, end - start - done


def between(a: LonLat, b: LonLat, share: float) -> LonLat:
    return LonLat(a.lon + (b.lon - a.lon) * share, a.lat + (b.lat - a.lat) * share)


def shortest_line(points: Sequence[LonLat], tolerance_m: float) -> Path:
    """Through the points along great circles. Longitudes may run on past 180.

    A leg across an ocean takes a thousand positions. Raises AreaError if there are too many.
    """
    line = list(points[:1])
    for point in points[1:]:
        a = line[-1]
        b = LonLat(a.lon + math.remainder(point.lon - a.lon, 360), point.lat)
        line += [*legs.positions_between(a, b, legs.great_circle(a, b), tolerance_m), b]
        if len(line) > len(points) + MAX_POSITIONS:
            raise AreaError("the points are too far apart to be joined; give fewer, or a line")
    return tuple(line)


def _length_m(a: LonLat, b: LonLat) -> float:
    east = (b.lon - a.lon) * math.cos(math.radians((a.lat + b.lat) / 2))
    return METRES_PER_DEGREE * math.hypot(east, b.lat - a.lat)
