"""The route that is followed, and how far along it the vehicle is."""

import asyncio
import math
import struct
from collections.abc import Iterable, Iterator, Sequence
from typing import Literal

from msgspec import Struct

from satcached.base.errors import Invalid
from satcached.follow.tracker import Motion
from satcached.geo import legs
from satcached.geo.route import Match, Route, shortest_line
from satcached.geo.shapes import MAX_POSITIONS, AreaError, Path, read_geojson
from satcached.geo.thinning import kept_positions
from satcached.geo.tile import LonLat

TOLERANCE_M = 5
LEGS_AT_ONCE = 256  # between two pauses for the event loop
ALIGNED = math.radians(60)
END_WIDTHS = 3  # how long the start and the end of a route are
_POSITION = struct.Struct("<dd")
_FURTHEST_LON = 180 * MAX_POSITIONS  # each leg may run on by half a turn


class FollowedRoute:
    """A route's line, and the vehicle's progress along it."""

    def __init__(
        self,
        lines: Iterable[Iterable[LonLat]],
        home: LonLat | None,
        origin: Literal["api", "vehicle"],
    ) -> None:
        """May take a second: call it off the event loop. A `home` is also the last leg's end."""
        self.line = Route(kept_positions(line, TOLERANCE_M) for line in lines)
        self.home, self.start, self.origin = home, self.line[0], origin
        if home:
            last_leg = shortest_line([self.line[-1], home], TOLERANCE_M)
            self.line.add_line(kept_positions(last_leg, TOLERANCE_M))
        self.along_m: float | None = None  # None while the vehicle is off the route
        self._last_m = self._furthest_m = 0.0
        self._position: LonLat | None = None

    async def locate(self, motion: Motion, width_m: float) -> None:
        position, course = motion.steady_position, motion.course if motion.speed_mps else None
        found, last = None, self._last_m
        if self._position:
            reach = 2 * legs.distance_m(self._position, position) + 2 * width_m
            near = self.line.legs_between(last - reach, last + reach)
            found = await self._best(position, course, near, width_m)
        if found is None or found.turn > ALIGNED:
            found = await self._best(position, course, range(len(self.line) - 1), width_m)
        end_m = END_WIDTHS * width_m
        if found and self._furthest_m < end_m and found.along_m > self.line.length_m - end_m:
            # Where a route ends at its start, a vehicle that has not travelled it is at the start.
            first_legs = self.line.legs_between(0, width_m)
            found = await self._best(position, course, first_legs, width_m) or found
        self._position, self.along_m = position, None
        if found:
            self._last_m = found.along_m
            is_aligned = course is not None and found.turn < ALIGNED
            self._furthest_m = found.along_m if is_aligned else max(self._furthest_m, found.along_m)
            if self._furthest_m - found.along_m <= width_m:  # else it is going back along it
                self.along_m = found.along_m

    async def _best(
        self, position: LonLat, course: float | None, among: range, width_m: float
    ) -> Match | None:
        matches = []
        for first in range(0, len(among), LEGS_AT_ONCE):
            some = among[first : first + LEGS_AT_ONCE]
            matches.append(self.line.match(position, course, some, self._last_m, width_m))
            await asyncio.sleep(0)
        return min(filter(None, matches), default=None)


def lines_of(geometry: object) -> Sequence[Path]:
    """A GeoJSON's lines; with none, its points in order; with none, its polygons' outlines."""
    try:
        shapes = read_geojson(geometry)
        lines = shapes.lines
        if not lines and len(shapes.points) > 1:
            lines = (shortest_line(shapes.points, TOLERANCE_M),)
    except AreaError as error:
        raise Invalid.of({"geometry": f"`geometry`: {error}"}) from None
    lines = lines or tuple(rings[0] for rings in shapes.polygons)
    if not any(len(set(line)) > 1 for line in lines):
        raise Invalid.of({"geometry": "`geometry`: a route needs two different positions."})
    return lines


class SavedRoute(Struct):
    """A route as the store keeps it. With no lines, there is no route.

    It is packed, because a long one as GeoJSON would take 30 MB to read at each start.
    """

    lines: tuple[bytes, ...] = ()
    home: LonLat | None = None

    @classmethod
    def of(cls, geometry: object, home: LonLat | None) -> "SavedRoute":
        """Raises Invalid."""
        return cls(tuple(map(_packed, lines_of(geometry))), home)

    def built(self) -> FollowedRoute | None:
        """Raises Invalid if the disk has garbled it."""
        return FollowedRoute(map(_unpacked, self.lines), self.home, "api") if self.lines else None


def _packed(line: Path) -> bytes:
    packed = bytearray()
    for position in line:
        packed += _POSITION.pack(*position)
    return bytes(packed)


def _unpacked(line: bytes) -> Iterator[LonLat]:
    if not line or len(line) % _POSITION.size:
        raise Invalid("The saved route is cut off.")
    for lon, lat in _POSITION.iter_unpack(line):
        if not (abs(lon) <= _FURTHEST_LON and abs(lat) <= 90):
            raise Invalid("The saved route has a position that is not on Earth.")
        yield LonLat(lon, lat)
