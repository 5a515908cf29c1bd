"""A piece of the Earth's surface: a box, or GeoJSON shapes with a buffer around them."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from satcached.geo.shapes import (
    AreaError,
    Path,
    Shapes,
    checked_number,
    checked_position,
    read_geojson,
)
from satcached.geo.tile import METRES_PER_DEGREE, Box, LonLat

__all__ = ["MAX_BUFFER_M", "Area", "AreaError", "square"]

MAX_BUFFER_M = 500_000


@dataclass(frozen=True, slots=True)
class Area:
    """The ground that a job covers: a box, or shapes with a buffer around them.

    Made by `from_box` or `from_geojson`, which raise AreaError for bad input.
    """

    box: Box  # The bounds, buffer included.
    shapes: Shapes | None = None  # None: the area is its whole box.
    buffer_m: float = 0  # True ground metres around the shapes.

    @classmethod
    def from_box(cls, box: Box, buffer_m: float = 0) -> "Area":
        """A box stays a box when buffered: its corners are square."""
        west, south = checked_position(box.west, box.south, "the box's south-west corner")
        east, north = checked_position(box.east, box.north, "the box's north-east corner")
        if south > north:
            raise AreaError(
                f"the box's south ({south}) is above its north ({north}); "
                "the order is west, south, east, north"
            )
        if buffer_m := _checked_buffer(buffer_m):
            unwrapped = Box(west, south, east + 360 if west > east else east, north)
            return cls(_enclosing([_grown(unwrapped, buffer_m)]))
        return cls(Box(west, south, east, north))

    @classmethod
    def from_geojson(cls, obj: object, buffer_m: float = 0, *, short_edges: bool = False) -> "Area":
        """The area of any decoded GeoJSON, which may be untrusted."""
        buffer_m = _checked_buffer(buffer_m)
        shapes = read_geojson(obj, short_edges=short_edges)
        box = _enclosing(_grown(_extent(path), buffer_m) for path in shapes.paths())
        return cls(box, shapes, buffer_m)


def square(centre: LonLat, side_m: float) -> Box:
    """The box around a point whose sides are `side_m` true metres at that point's latitude."""
    lon, lat = checked_position(centre.lon, centre.lat, "the square's centre")
    half_height = checked_number(side_m, "the square's side", 0, math.inf) / 2 / METRES_PER_DEGREE
    half_width = min(180, half_height / math.cos(math.radians(lat)))
    south, north = max(-90.0, lat - half_height), min(90.0, lat + half_height)
    if half_width == 180:
        return Box(-180.0, south, 180.0, north)
    return Box(_wrapped(lon - half_width), south, _wrapped(lon + half_width), north)


def _checked_buffer(buffer_m: float) -> float:
    return checked_number(buffer_m, "buffer_m", 0, MAX_BUFFER_M)


def _wrapped(lon: float) -> float:
    return lon if -180 <= lon <= 180 else (lon + 180) % 360 - 180


def _extent(path: Path) -> Box:
    lons, lats = zip(*path, strict=True)
    return Box(min(lons), min(lats), max(lons), max(lats))


def _grown(box: Box, buffer_m: float) -> Box:
    """The bounds of all within `buffer_m` of a box. Longitudes are unwrapped in both."""
    if not buffer_m:
        return box
    reach = buffer_m / METRES_PER_DEGREE
    poleward = max(-box.south, box.north)
    sine = math.sin(math.radians(reach)) / math.cos(math.radians(poleward))
    sideways = math.degrees(math.asin(sine)) if sine < 1 else 360
    south, north = max(-90.0, box.south - reach), min(90.0, box.north + reach)
    return Box(box.west - sideways, south, box.east + sideways, north)


def _enclosing(boxes: Iterable[Box]) -> Box:
    """The narrowest box around boxes with unwrapped longitudes: all but their widest gap."""
    stretches = []
    south, north = 90.0, -90.0
    for box in boxes:
        west = _wrapped(box.west)
        stretches.append((west, box.east + (west - box.west)))
        south, north = min(south, box.south), max(north, box.north)
    stretches.sort()
    eastmost = max(east for _, east in stretches)
    reached, edge = eastmost - 360, eastmost
    widest_gap, result = 0.0, Box(-180.0, south, 180.0, north)
    for west, east in stretches:
        if west - reached > widest_gap:
            widest_gap, result = west - reached, Box(west, south, _wrapped(edge), north)
        if east > reached:
            reached = edge = east
    return result
