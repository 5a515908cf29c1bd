"""Web Mercator tiles in XYZ order: column 0 is at 180°W, row 0 at the north edge."""

import math
from typing import NamedTuple

MAX_ZOOM = 22
EARTH_RADIUS_M = 6378137.0
EQUATOR_M = 2 * math.pi * EARTH_RADIUS_M
MAX_LATITUDE = math.degrees(math.atan(math.sinh(math.pi)))


class LonLat(NamedTuple):
    """A position in WGS84 degrees."""

    lon: float
    lat: float


class Box(NamedTuple):
    """A box in degrees. `west > east` means that it crosses the antimeridian."""

    west: float
    south: float
    east: float
    north: float


class Tile(NamedTuple):
    z: int
    x: int
    y: int

    def __str__(self) -> str:
        return f"{self.z}/{self.x}/{self.y}"

    @property
    def is_valid(self) -> bool:
        return 0 <= self.z <= MAX_ZOOM and 0 <= self.x < 1 << self.z and 0 <= self.y < 1 << self.z
