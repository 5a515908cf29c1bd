"""The tiles and pixels that lie within a distance of a line, and evenly spaced places along it.

Map units are those of grid.py.
"""

import bisect
import math
from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

from satcached.geo.grid import ECCENTRICITY_SQUARED
from satcached.geo.legs import distance_m
from satcached.geo.shapes import Path
from satcached.geo.tile import EQUATOR_M, METRES_PER_DEGREE, LonLat, Tile, column_of, row_of

# A degree of latitude is shortest at the equator. With this one, a buffer is never too narrow.
LEAST_METRES_PER_DEGREE = METRES_PER_DEGREE * (1 - ECCENTRICITY_SQUARED)
MAX_PIECE_TILES = 0.5

MAX_STEP_DEGREES = 0.5  # a longer leg is measured in parts, since it is not a great circle


class Piece(NamedTuple):
    """A straight part of the line and the buffer around it, in tiles from a tile's corner."""

    x0: float
    y0: float
    x1: float
    y1: float
    radius: float

    def across(self, top: float, bottom: float) -> tuple[float, float] | None:
        """Its west and east ends between two rows."""
        x0, y0, x1, y1, radius = self
        ends = []
        for x, y in ((x0, y0), (x1, y1)):
            if (beside := max(top - y, y - bottom, 0)) <= radius:
                half = math.sqrt(radius * radius - beside * beside)
                ends += [x - half, x + half]
        if y0 != y1:
            east, south = x1 - x0, y1 - y0
            shift = radius / math.hypot(east, south)
            for x, y in (
                (x0 + south * shift, y0 - east * shift),
                (x0 - south * shift, y0 + east * shift),
            ):
                shares = (top - y) / south, (bottom - y) / south
                ends += [x + east * share for share in shares if 0 <= share <= 1]
        return (min(ends), max(ends)) if ends else None

    def rows(self, per_tile: int) -> range:
        north, south = min(self.y0, self.y1) - self.radius, max(self.y0, self.y1) + self.radius
        return range(math.floor(north * per_tile), math.floor(south * per_tile) + 1)


def farthest_latitude(places: Sequence[LonLat], buffer_m: float) -> float:
    return max(abs(place.lat) for place in places) + buffer_m / LEAST_METRES_PER_DEGREE


def between(a: LonLat, b: LonLat, share: float) -> LonLat:
    """Straight in degrees, as GeoJSON and a job's corridor have it."""
    return LonLat(a.lon + (b.lon - a.lon) * share, a.lat + (b.lat - a.lat) * share)


def pieces_by_tile(
    lines: Sequence[Path], buffer_m: float, zoom: int
) -> Iterator[tuple[Tile, Piece]]:
    """Each piece with each tile that it touches. The buffer must end within the map."""
    for piece in _pieces(lines, buffer_m, zoom):
        x0, y0, x1, y1, radius = piece
        for y in piece.rows(1):
            if (ends := piece.across(y, y + 1)) and 0 <= y < 1 << zoom:
                for x in range(math.floor(ends[0]), math.floor(ends[1]) + 1):
                    within = Piece(x0 - x, y0 - y, x1 - x, y1 - y, radius)
                    yield Tile(zoom, x % (1 << zoom), y), within


def rows_within(piece: Piece, side: int) -> range:
    rows = piece.rows(side)
    return range(max(0, rows.start), min(side, rows.stop))


def touched_pixels(pieces: Sequence[Piece], side: int) -> bytearray:
    """A byte for each pixel of a tile: 1 if any part of it is in the buffer."""
    mask = bytearray(side * side)
    for piece in pieces:
        for row in rows_within(piece, side):
            if ends := piece.across(row / side, (row + 1) / side):
                left = max(0, math.floor(ends[0] * side))
                right = min(side, math.floor(ends[1] * side) + 1)
                if left < right:
                    mask[row * side + left : row * side + right] = b"\1" * (right - left)
    return mask


def _pieces(lines: Sequence[Path], buffer_m: float, zoom: int) -> Iterator[Piece]:
    side = 1 << zoom
    # So short a piece is straight on the map too, to about a fiftieth of a pixel.
    longest = min(MAX_PIECE_TILES, math.sqrt(side) / 128)
    for a, b in (leg for line in lines for leg in pairwise(line)):
        stretch = 1 / math.cos(math.radians(farthest_latitude((a, b), 0)))
        tiles = math.hypot(b.lon - a.lon, (b.lat - a.lat) * stretch) / 360 * side
        count = math.ceil(tiles / longest) or 1
        for start, end in pairwise(between(a, b, n / count) for n in range(count + 1)):
            lat = math.radians(farthest_latitude((start, end), buffer_m))
            flatness = 1 - ECCENTRICITY_SQUARED * math.sin(lat) ** 2
            tile_m = EQUATOR_M * math.cos(lat) * (1 - ECCENTRICITY_SQUARED) / flatness**1.5 / side
            x0, x1 = column_of(start.lon, zoom), column_of(end.lon, zoom)
            yield Piece(x0, row_of(start.lat, zoom), x1, row_of(end.lat, zoom), buffer_m / tile_m)


def places_along(lines: Sequence[Path], count: int) -> list[tuple[float, LonLat]]:
    """Each with its metres from the start. The gap between two lines has no length."""
    steps = [step for line in lines for a, b in pairwise(line) for step in _steps(a, b)]
    starts = list(accumulate((distance_m(*step) for step in steps), initial=0.0))
    places = []
    for along in (starts[-1] * n / (count - 1) for n in range(count)):
        at = min(bisect.bisect_right(starts, along), len(steps)) - 1
        share = (along - starts[at]) / ((starts[at + 1] - starts[at]) or 1)
        lon, lat = between(*steps[at], min(1, share))
        places.append((along, LonLat(math.remainder(lon, 360), lat)))
    return places


def _steps(a: LonLat, b: LonLat) -> list[tuple[LonLat, LonLat]]:
    count = math.ceil(math.dist(a, b) / MAX_STEP_DEGREES) or 1
    return list(pairwise(between(a, b, n / count) for n in range(count + 1)))
