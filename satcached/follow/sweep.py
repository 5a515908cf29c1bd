"""The tiles that a disc meets as it moves along a way, in the order in which it meets them."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from satcached.geo import legs
from satcached.geo.route import between
from satcached.geo.tile import EQUATOR_M, MAX_LATITUDE, LonLat, Tile, column_of, row_of

Leg = tuple[LonLat, LonLat, float]  # its ends, and its length in metres

COURSE_LEG_M = 5000
MAX_STEPS = 5000
CLOSE_WITHIN = 0.05  # of the radius
# A disc that is wider than this, in tiles from its centre, ends the sweep.
MAX_REACH_TILES = 48


class Step(NamedTuple):
    distance_m: float
    tiles: list[Tile]  # those that the step before did not touch; on a loop, they come again


def course_legs(start: LonLat, course: float, length_m: float) -> Iterator[Leg]:
    """Along the great circle."""
    a, done = start, 0.0
    while done < length_m:
        step = min(COURSE_LEG_M, length_m - done)
        done += step
        b = legs.destination(start, course, done)
        b = LonLat(a.lon + math.remainder(b.lon - a.lon, 360), b.lat)
        yield a, b, step
        a = b


class Sweep:
    """A disc that moves along a way. Its radius grows by `spread` for each metre.

    It is widened to meet all that lies between two steps too; with `is_close`, by no more than
    CLOSE_WITHIN. `is_whole` tells afterwards whether it came to the way's end.
    """

    def __init__(
        self, z: int, radius_m: float, spread: float = 0, *, is_close: bool = False
    ) -> None:
        self.is_whole = False
        self._z, self._radius_m, self._spread = z, radius_m, spread
        self._is_close = is_close
        self._rows: dict[int, tuple[int, int]] = {}  # of the last disc, by column

    def along(self, start: LonLat, way: Iterable[Leg]) -> Iterator[Step]:
        for count, (position, distance_m) in enumerate(self._stops(start, way)):
            half_m, tile_m = self._step_m(position, distance_m) / 2, self._tile_m(position)
            reach_m = 1.01 * math.hypot(self._reach_m(distance_m + half_m), half_m)
            if count >= MAX_STEPS or reach_m > MAX_REACH_TILES * tile_m:
                return
            yield Step(distance_m, self._new_tiles(position, reach_m / tile_m))
        self.is_whole = True

    def _stops(self, start: LonLat, way: Iterable[Leg]) -> Iterator[tuple[LonLat, float]]:
        yield start, 0
        done, last = 0.0, start
        for a, b, length in way:
            if a != last:
                yield a, done
            at = self._step_m(a, done)
            while at < length:
                last = between(a, b, at / length)
                yield last, done + at
                at += self._step_m(last, done + at)
            done, last = done + length, b
            yield b, done

    def _reach_m(self, distance_m: float) -> float:
        return self._radius_m + self._spread * distance_m

    def _step_m(self, position: LonLat, distance_m: float) -> float:
        reach_m = self._reach_m(distance_m)
        if self._is_close:
            return reach_m / 2
        return max(reach_m / 2, min(self._tile_m(position) / 4, 2 * reach_m))

    def _tile_m(self, position: LonLat) -> float:
        lat = min(abs(position.lat), MAX_LATITUDE)
        return EQUATOR_M * math.cos(math.radians(lat)) / (1 << self._z)

    def _new_tiles(self, position: LonLat, reach: float) -> list[Tile]:
        z, side, before, tiles = self._z, 1 << self._z, self._rows, []
        column, row = column_of(position.lon, z), row_of(position.lat, z)
        self._rows = {}
        for x in range(math.floor(column - reach), math.floor(column + reach) + 1):
            gap = max(x - column, column - x - 1, 0)
            half = math.sqrt(max(0, reach * reach - gap * gap))
            top, bottom = max(0, math.floor(row - half)), min(side - 1, math.floor(row + half))
            self._rows[x] = top, bottom
            old_top, old_bottom = before.get(x, (side, side))
            if top < old_top or bottom > old_bottom:
                above = range(top, min(bottom + 1, old_top))
                below = range(max(top, old_bottom + 1), bottom + 1)
                tiles += [Tile(z, x % side, y) for y in (*above, *below)]
        if not before:
            tiles.sort(key=lambda tile: math.hypot(tile.x + 0.5 - column, tile.y + 0.5 - row))
        return tiles
