"""Web Mercator tiles in XYZ order: column 0 is at 180°W, row 0 at the north edge."""

import math
from typing import NamedTuple

MAX_ZOOM = 22
EARTH_RADIUS_M = 6378137.0
EQUATOR_M = 2 * math.pi * EARTH_RADIUS_M
MAX_LATITUDE = math.degrees(math.atan(math.sinh(math.pi)))
METRES_PER_DEGREE = EQUATOR_M / 360

# A share of the map's side (0.4 µm). Rounding moves a tile's edge by less than this on its way
# to degrees and back, so a position this near to an edge is on it.
EDGE_TOLERANCE = 1e-14


class LonLat(NamedTuple):
    """A position in WGS84 degrees."""

    lon: float
    lat: float


class MercatorPoint(NamedTuple):
    """A position in EPSG:3857 metres, which are true metres only at the equator."""

    x_m: float
    y_m: float


class Box(NamedTuple):
    """A box in degrees. `west > east` means that it crosses the antimeridian."""

    west: float
    south: float
    east: float
    north: float

    def to_geojson(self) -> dict[str, object]:
        """The outline as a Polygon geometry, anticlockwise as RFC 7946 asks."""
        west, south, east, north = self
        ring = [[west, south], [east, south], [east, north], [west, north], [west, south]]
        return {"type": "Polygon", "coordinates": [ring]}


class Tile(NamedTuple):
    """A tile's address in XYZ: row 0 is in the north."""

    z: int
    x: int
    y: int

    def __str__(self) -> str:
        return f"{self.z}/{self.x}/{self.y}"

    @property
    def is_valid(self) -> bool:
        return 0 <= self.z <= MAX_ZOOM and 0 <= self.x < 1 << self.z and 0 <= self.y < 1 << self.z


def column_of(lon: float, z: int) -> float:
    """A longitude as a fractional column. It is neither wrapped nor clamped."""
    return (lon / 360 + 0.5) * (1 << z)


def row_of(lat: float, z: int) -> float:
    """A latitude as a fractional row, clamped to the map's edges."""
    lat = max(-MAX_LATITUDE, min(MAX_LATITUDE, lat))
    return (0.5 - math.asinh(math.tan(math.radians(lat))) / math.tau) * (1 << z)


def longitude_of(column: float, z: int) -> float:
    """The longitude of a fractional column; a whole number gives that column's west edge."""
    return column / (1 << z) * 360 - 180


def latitude_of(row: float, z: int) -> float:
    """The latitude of a fractional row; a whole number gives that row's north edge."""
    return math.degrees(math.atan(math.sinh(math.pi - math.tau * row / (1 << z))))


def tile_at(point: LonLat, z: int) -> Tile:
    """The tile that holds a point. A tile owns its west and north edges.

    Latitudes beyond the map fall in the edge rows, and longitude 180 in the last column.
    """
    side = 1 << z
    tolerance = EDGE_TOLERANCE * side
    x = math.floor(column_of(point.lon, z) + tolerance)
    y = math.floor(row_of(point.lat, z) + tolerance)
    return Tile(z, max(0, min(side - 1, x)), max(0, min(side - 1, y)))


def centre(tile: Tile) -> LonLat:
    """The position of the tile's middle pixel."""
    return LonLat(longitude_of(tile.x + 0.5, tile.z), latitude_of(tile.y + 0.5, tile.z))


def bounds(tile: Tile) -> Box:
    z, x, y = tile
    return Box(longitude_of(x, z), latitude_of(y + 1, z), longitude_of(x + 1, z), latitude_of(y, z))


def ground_width_m(tile: Tile) -> float:
    """The tile's true width at the latitude of its centre."""
    return EQUATOR_M * math.cos(math.radians(centre(tile).lat)) / (1 << tile.z)


def mercator_corner(tile: Tile) -> MercatorPoint:
    """The tile's north-west corner."""
    side_m = EQUATOR_M / (1 << tile.z)
    return MercatorPoint(tile.x * side_m - EQUATOR_M / 2, EQUATOR_M / 2 - tile.y * side_m)


def quadkey(tile: Tile) -> str:
    """The tile's name as Bing Maps writes it: one digit per zoom, so empty at zoom 0."""
    return "".join(
        str((tile.x >> bit & 1) + 2 * (tile.y >> bit & 1)) for bit in reversed(range(tile.z))
    )


def box_within(tile: Tile, z: int, size: tuple[int, int]) -> tuple[float, float, float, float]:
    """The tile's left, top, right and bottom in a picture of its ancestor of zoom `z`."""
    parts = 1 << (tile.z - z)
    width, height = size[0] / parts, size[1] / parts
    left, top = tile.x % parts * width, tile.y % parts * height
    return left, top, left + width, top + height


def ancestor(tile: Tile, z: int) -> Tile:
    """The tile of zoom `z` that holds this one."""
    if not 0 <= z <= tile.z:
        raise ValueError(f"tile {tile} has no ancestor at zoom {z}")
    return Tile(z, tile.x >> (tile.z - z), tile.y >> (tile.z - z))
