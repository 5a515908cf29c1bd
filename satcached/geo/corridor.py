"""The tiles within a ground distance of paths: a disc per position, and a band per segment."""

import math
from collections.abc import Iterable, Iterator
from itertools import chain, pairwise

from satcached.geo.raster import Run, segment_runs
from satcached.geo.shapes import Path
from satcached.geo.thinning import thinned
from satcached.geo.tile import EARTH_RADIUS_M, LonLat, column_of

# A band's sides curve as the map's scale changes, so a segment is cut into pieces of at most this
# height in Mercator radians. Their straight sides then err by less than MARGIN adds to the buffer.
PIECE_HEIGHT = 0.04
MARGIN = 0.002
# A recorded track has far more positions than its corridor needs. Those within this share of the
# buffer from the rest are dropped, and the buffer grows by as much, so that no tile is lost.
THINNING = 0.01
# Mercator has no place for a pole, so discs keep this many degrees from it.
POLE_CLEARANCE = 0.01


class Corridor:
    """The ground within a distance of some paths."""

    def __init__(self, paths: Iterable[Path], buffer_m: float, tolerance_m: float = 0) -> None:
        """A `tolerance_m` thins the paths further, and widens the corridor by as much."""
        given = list(paths)
        tolerance_m = max(tolerance_m, buffer_m * THINNING)
        self.paths = [thinned(path, tolerance_m) for path in given]
        widening_m = 0 if self.paths == given else tolerance_m
        self._radius = (buffer_m * (1 + MARGIN) + widening_m) / EARTH_RADIUS_M
        self._sin_radius, self._cos_radius = math.sin(self._radius), math.cos(self._radius)
        self._highest_lat = 90 - POLE_CLEARANCE - math.degrees(self._radius)

    def width(self, path: Path) -> float:
        """The widest disc on a path, as a share of the map's width."""
        lat = min(self._highest_lat, max(abs(position.lat) for position in path))
        if lat == self._highest_lat:
            return 1
        return self._half_width(math.radians(lat)) / math.pi

    def runs(self, z: int) -> Iterator[Run]:
        for path in self.paths:
            yield from self._path_runs(path, z)

    def _path_runs(self, path: Path, z: int) -> Iterator[Run]:
        previous = self._off_pole(path[0])
        previous_disc = self._disc(previous, z)
        yield from ((x, y0, y1) for x, (y0, y1) in previous_disc.items())
        for position in map(self._off_pole, _piece_ends(path)):
            if position == previous:
                continue
            disc = self._disc(position, z)
            # Two discs and the band between them meet any column in a single run.
            rows = previous_disc
            sides = (segment_runs(*side, z) for side in self._sides(previous, position))
            for x, y0, y1 in chain(*sides):
                top, bottom = rows.get(x, (y0, y1))
                rows[x] = (y0 if y0 < top else top, y1 if y1 > bottom else bottom)
            for x, (y0, y1) in disc.items():
                top, bottom = rows.pop(x, (y0, y1))
                yield x, y0 if y0 < top else top, y1 if y1 > bottom else bottom
            yield from ((x, y0, y1) for x, (y0, y1) in rows.items())
            previous, previous_disc = position, disc
        for pole in {math.copysign(90, lat) for _, lat in path if abs(lat) >= self._highest_lat}:
            yield from self._polar_cap(pole, z)

    def _off_pole(self, position: LonLat) -> LonLat:
        if abs(position.lat) <= self._highest_lat:
            return position
        return LonLat(position.lon, math.copysign(self._highest_lat, position.lat))

    def _polar_cap(self, pole: float, z: int) -> Iterator[Run]:
        """All longitudes, down to the lowest latitude that a disc over the pole can reach."""
        rim = math.copysign(self._highest_lat - math.degrees(self._radius), pole)
        edge_row = 0 if pole > 0 else (1 << z) - 1
        for x, y, _ in segment_runs(LonLat(-180, rim), LonLat(180, rim), z):
            yield x, min(y, edge_row), max(y, edge_row)

    def _half_width(self, lat: float) -> float:
        """How far east a disc reaches. Both angles are in radians."""
        return math.asin(self._sin_radius / math.cos(lat))

    def _disc(self, centre: LonLat, z: int) -> dict[int, tuple[int, int]]:
        """A disc's first and last row, by column.

        In Mercator radians from its middle, a circle on the sphere is exactly
        cosh(dy) = cos(dx) / cos(half_width). Half angles keep that precise for small circles.
        """
        lat = math.radians(centre.lat)
        scale = (1 << z) / math.tau
        half_width = self._half_width(lat)
        middle_x = column_of(centre.lon, z)
        middle_y = (math.pi - math.atanh(math.sin(lat) / self._cos_radius)) * scale
        widest, stretch = math.sin(half_width / 2) ** 2, 1 / math.cos(half_width)
        reach = half_width * scale
        rows = {}
        for x in range(math.floor(middle_x - reach), math.floor(middle_x + reach) + 1):
            nearest = x - middle_x if x > middle_x else middle_x - x - 1
            room = widest - math.sin(nearest / scale / 2) ** 2 if nearest > 0 else widest
            dy = 2 * scale * math.asinh(math.sqrt(stretch * room)) if room > 0 else 0
            rows[x] = (math.floor(middle_y - dy), math.floor(middle_y + dy))
        return rows

    def _sides(self, a: LonLat, b: LonLat) -> Iterator[tuple[LonLat, LonLat]]:
        east, north = b.lon - a.lon, b.lat - a.lat
        return zip(self._side_pair(a, east, north), self._side_pair(b, east, north), strict=True)

    def _side_pair(self, position: LonLat, east: float, north: float) -> list[LonLat]:
        """The points one radius to the left and to the right of a course given in degrees."""
        lat = math.radians(position.lat)
        sin_lat, cos_lat = math.sin(lat), math.cos(lat)
        course = math.atan2(east * cos_lat, north)
        ahead_east = math.sin(course) * self._sin_radius * cos_lat
        ahead_north = math.cos(course) * self._sin_radius * cos_lat
        points = []
        for left in (1, -1):
            sine = sin_lat * self._cos_radius + left * ahead_east
            turn = math.atan2(-left * ahead_north, self._cos_radius - sin_lat * sine)
            points.append(LonLat(position.lon + math.degrees(turn), math.degrees(math.asin(sine))))
        return points


def count_pieces(path: Path) -> int:
    """How many bands a corridor along this path is drawn with."""
    heights = (_mercator_height(position.lat) for position in path)
    return sum(_pieces_between(a, b) for a, b in pairwise(heights))


def _piece_ends(path: Path) -> Iterator[LonLat]:
    for a, b in pairwise(path):
        start, end = _mercator_height(a.lat), _mercator_height(b.lat)
        pieces = _pieces_between(start, end)
        for piece in range(1, pieces):
            lat = math.degrees(math.atan(math.sinh(start + (end - start) * piece / pieces)))
            yield LonLat(a.lon + (b.lon - a.lon) * (lat - a.lat) / (b.lat - a.lat), lat)
        yield b


def _pieces_between(start: float, end: float) -> int:
    return 1 + int(abs(end - start) / PIECE_HEIGHT)


def _mercator_height(lat: float) -> float:
    if abs(lat) > 90 - POLE_CLEARANCE:
        lat = math.copysign(90 - POLE_CLEARANCE, lat)
    return math.asinh(math.tan(math.radians(lat)))
