"""Dropping the positions of a path that hardly change its course, in one pass."""

import math
from collections.abc import Iterable, Iterator

from satcached.geo.shapes import Path
from satcached.geo.tile import METRES_PER_DEGREE, LonLat

# A stretch is measured as if flat, at the scale of its start, which holds only near that latitude.
MAX_STRETCH_DEGREES = 0.1


def thinned(path: Path, tolerance_m: float) -> Path:
    """Some of a path's positions, such that all others lie within `tolerance_m` of the result."""
    return tuple(kept_positions(path, tolerance_m))


def kept_positions(path: Iterable[LonLat], tolerance_m: float) -> Iterator[LonLat]:
    """As `thinned`, for a path that is too long to hold as objects."""
    # A dropped position may lie both beside a stretch and beyond its end.
    slack = tolerance_m / METRES_PER_DEGREE / math.sqrt(2)
    positions = iter(path)
    if (first := next(positions, None)) is None:
        return
    yield first
    stretch, previous = _Stretch(first, slack), None
    for position in positions:
        if not stretch.extend(position) and previous:
            yield previous
            stretch = _Stretch(previous, slack)
            stretch.extend(position)
        previous = position
    if previous:
        yield previous


class _Stretch:
    """The directions in which a straight line from a start passes near every position so far."""

    def __init__(self, start: LonLat, slack: float) -> None:
        self._start = start
        self._slack = slack
        self._lon_scale = math.cos(math.radians(start.lat))
        self._farthest = 0.0
        self._direction, self._leeway = 0.0, math.inf

    def extend(self, position: LonLat) -> bool:
        """End the stretch at this position, if that keeps it near all earlier ones."""
        east = (position.lon - self._start.lon) * self._lon_scale
        north = position.lat - self._start.lat
        distance = math.hypot(east, north)
        turn = math.remainder(math.atan2(north, east) - self._direction, math.tau)
        if abs(turn) > self._leeway or distance < self._farthest - self._slack:
            return False
        if self._farthest and abs(north) > MAX_STRETCH_DEGREES:
            return False
        self._farthest = max(self._farthest, distance)
        if distance > self._slack:
            spread = math.asin(self._slack / distance)
            low, high = max(-self._leeway, turn - spread), min(self._leeway, turn + spread)
            self._direction += (low + high) / 2
            self._leeway = (high - low) / 2
        return True
