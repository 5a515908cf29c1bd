"""Where a cut-out lies, and how large it may be."""

import math

from satcached.base.errors import Invalid
from satcached.geo.grid import Affine, position_of, square_to_map
from satcached.geo.tile import EARTH_RADIUS_M, MAX_LATITUDE, LonLat

MAX_SCALE_ERROR = 0.01  # at a corner, against the centre

PIXEL_FORMATS = {"L": "grey8", "LA": "greya8", "RGB": "rgb8", "RGBA": "rgba8", "F": "float32"}


def place(centre: LonLat, width_m: float, size: tuple[int, int], heading_deg: float) -> Affine:
    """Raises Invalid for a cut-out that leaves the map, or whose metres would not be true."""
    off_the_map = Invalid.of(
        {"lat": f"The cut-out leaves the map, which ends at {MAX_LATITUDE:.2f}° north and south."}
    )
    if abs(centre.lat) >= MAX_LATITUDE:
        raise off_the_map
    width, height = size
    # Its corners may be as far from the centre as those of the largest square.
    limit_m = int(largest_side_m(centre.lat) * (math.hypot(width, width) / math.hypot(*size)))
    if width_m > limit_m:
        reason = f"in a larger cut-out the scale would be over {MAX_SCALE_ERROR:.0%} wrong"
        raise Invalid.of({"size_m": f"`size_m` is at most {limit_m} at this latitude: {reason}."})
    to_map = square_to_map(centre, width_m, width, heading_deg).from_row((width - height) / 2)
    if not all(0 <= to_map.at(*corner)[1] <= 1 for corner in _corners(*size)):
        raise off_the_map
    return to_map


def largest_side_m(lat: float) -> int:
    """It holds for every heading, so that a vehicle is not refused in the middle of a turn."""
    scale = 1 / math.cos(math.radians(lat))  # Mercator's scale is the cosh of its northing
    to_corner = math.acosh(scale * (1 + MAX_SCALE_ERROR)) - math.acosh(scale)
    return int(math.sqrt(2) * to_corner * EARTH_RADIUS_M / scale)


def placement_headers(to_map: Affine, size: tuple[int, int]) -> dict[str, str]:
    corners = (position_of(to_map, *corner) for corner in _corners(*size))
    return {
        "X-Width": str(size[0]),
        "X-Height": str(size[1]),
        "X-CRS": "EPSG:3857",
        "X-Geotransform": ",".join(repr(value + 0.0) for value in to_map.geotransform()),
        "X-Corners-Lon-Lat": ",".join(f"{lon:.9f},{lat:.9f}" for lon, lat in corners),
    }


def _corners(width: int, height: int) -> list[tuple[int, int]]:
    """Clockwise from the top left."""
    return [(0, 0), (width, 0), (width, height), (0, height)]
