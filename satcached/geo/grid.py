"""Where each pixel of a picture lies on the map.

Map units are those of zoom 0: x runs from 0 at 180°W to 1 at 180°E, and on beyond either; y runs
from 0 at the north edge to 1 at the south edge. Pixel 0,0 is the picture's top left corner.
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from satcached.geo.tile import (
    EARTH_RADIUS_M,
    EQUATOR_M,
    MAX_LATITUDE,
    LonLat,
    column_of,
    latitude_of,
    longitude_of,
    row_of,
)

TOLERANCE_PIXELS = 0.05
MIN_PIXEL_M = 1e-7  # GDAL divides any WMS box into 2**30 pixels; much less is lost in rounding
MAX_WORLDS = 16  # how far a picture may reach beyond the map, in widths of the map
ECCENTRICITY_SQUARED = 6.69437999014e-3  # of WGS84


class Affine(NamedTuple):
    """A linear map: x = a * column + b * row + c, and y = d * column + e * row + f."""

    a: float
    b: float
    c: float
    d: float
    e: float
    f: float

    def at(self, column: float, row: float) -> tuple[float, float]:
        return self.a * column + self.b * row + self.c, self.d * column + self.e * row + self.f

    def from_row(self, row: float) -> "Affine":
        """The same map, for a picture whose top edge is at that row of this one."""
        x, y = self.at(0, row)
        return self._replace(c=x, f=y)

    def geotransform(self) -> tuple[float, ...]:
        """In EPSG:3857 metres, in GDAL's order."""
        a, b, c, d, e, f = (EQUATOR_M * value for value in self)
        return c - EQUATOR_M / 2, a, b, EQUATOR_M / 2 - f, -d, -e


class Block(NamedTuple):
    """A rectangle of pixels, over which one affine map is exact enough."""

    left: int
    top: int
    right: int
    bottom: int
    to_map: Affine

    @property
    def size(self) -> tuple[int, int]:
        return self.right - self.left, self.bottom - self.top

    @property
    def steps(self) -> tuple[float, float]:
        """The map units of one pixel, across and down."""
        a, b, _, d, e, _ = self.to_map
        return math.hypot(a, d), math.hypot(b, e)

    @property
    def is_turned(self) -> bool:
        return bool(self.to_map.b or self.to_map.d)

    def map_bounds(self) -> tuple[float, float, float, float]:
        columns, rows = (self.left, self.right), (self.top, self.bottom)
        xs, ys = zip(*(self.to_map.at(c, r) for c in columns for r in rows), strict=True)
        return min(xs), min(ys), max(xs), max(ys)

    def halves(self, *, sideways: bool) -> tuple["Block", "Block"]:
        if sideways:
            middle = (self.left + self.right) // 2
            return self._replace(right=middle), self._replace(left=middle)
        middle = (self.top + self.bottom) // 2
        return self._replace(bottom=middle), self._replace(top=middle)


class Grid(NamedTuple):
    """Where on the map each pixel of a picture lies.

    Pixels that are in no block lie beyond the map's north or south edge.
    """

    width: int
    height: int
    blocks: list[Block]
    fault: str | None = None  # why it cannot be drawn; it then has no blocks

    def band(self, top: int, rows: int) -> "Grid":
        """Up to that many of its rows, as a picture of their own."""
        height = min(rows, self.height - top)
        blocks = [
            Block(left, max(0, first - top), right, min(height, end - top), to_map.from_row(top))
            for left, first, right, end, to_map in self.blocks
            if first < top + height and end > top
        ]
        return self._replace(height=height, blocks=blocks)


def affine_grid(to_map: Affine, width: int, height: int) -> Grid:
    block = Block(0, 0, width, height, to_map)
    if fault := _fault_of((*to_map, *block.map_bounds()), block.steps):
        return Grid(width, height, [], fault)
    return Grid(width, height, [block])


def mercator_grid(bounds: tuple[float, float, float, float], width: int, height: int) -> Grid:
    """West, south, east and north in EPSG:3857 metres."""
    west, south, east, north = (value / EQUATOR_M for value in bounds)
    to_map = Affine((east - west) / width, 0, west + 0.5, 0, (north - south) / height, 0.5 - north)
    if fault := _fault_of((), (to_map.a, to_map.e)):
        return Grid(width, height, [], fault)
    return affine_grid(to_map, width, height)


def degree_grid(bounds: tuple[float, float, float, float], width: int, height: int) -> Grid:
    """West, south, east and north in degrees; `east` may run on past 180."""
    west, south, east, north = bounds
    per_row, across = (north - south) / height, (east - west) / 360 / width
    if fault := _fault_of([edge / 360 for edge in bounds], (across, per_row / 360)):
        return Grid(width, height, [], fault)

    def y_at(row: float) -> float:
        return row_of(north - row * per_row, 0)

    def strips(top: int, bottom: int) -> Iterator[Block]:
        step = (y_at(bottom) - y_at(top)) / (bottom - top)
        rows = (top + (bottom - top) * share for share in (0.25, 0.5, 0.75))
        error = max(abs(y_at(row) - y_at(top) - step * (row - top)) for row in rows)
        if error > TOLERANCE_PIXELS * step and bottom - top > 1:
            yield from strips(top, (top + bottom) // 2)
            yield from strips((top + bottom) // 2, bottom)
        else:
            left = column_of(west, 0)
            yield Block(
                0, top, width, bottom, Affine(across, 0, left, 0, step, y_at(top) - step * top)
            )

    first = max(0, round((north - MAX_LATITUDE) / per_row))
    last = min(height, round((north + MAX_LATITUDE) / per_row))
    return Grid(width, height, list(strips(first, last)) if first < last else [])


def square_to_map(centre: LonLat, side_m: float, pixels: int, heading_deg: float) -> Affine:
    """The heading is up. Metres are true at the centre, on the WGS84 ellipsoid."""
    lat = math.radians(centre.lat)
    flatness = 1 - ECCENTRICITY_SQUARED * math.sin(lat) ** 2
    east_radius_m = EARTH_RADIUS_M / math.sqrt(flatness)
    north_radius_m = east_radius_m * (1 - ECCENTRICITY_SQUARED) / flatness
    east, south = (
        side_m / pixels / (math.tau * radius_m * math.cos(lat))
        for radius_m in (east_radius_m, north_radius_m)
    )
    sin, cos = math.sin(math.radians(heading_deg % 360)), math.cos(math.radians(heading_deg % 360))
    turn = Affine(east * cos, -east * sin, 0, south * sin, south * cos, 0)
    x, y = turn.at(pixels / 2, pixels / 2)
    row = 0.5 - math.asinh(math.tan(lat)) / math.tau  # `row_of` would move it onto the map
    return turn._replace(c=column_of(centre.lon, 0) - x, f=row - y)


def position_of(to_map: Affine, column: float, row: float) -> LonLat:
    x, y = to_map.at(column, row)
    return LonLat(math.remainder(longitude_of(x, 0), 360), latitude_of(y, 0))


def _fault_of(places: Iterable[float], steps: Iterable[float]) -> str | None:
    """Both are in map units. NaN fails either comparison."""
    if not all(abs(place) <= MAX_WORLDS for place in places):
        return "The picture's edges must be numbers that lie on the map, or near it."
    if not all(step * EQUATOR_M >= MIN_PIXEL_M for step in steps):
        return f"The box is empty or reversed, or a pixel is under {MIN_PIXEL_M:g} m."
    return None
