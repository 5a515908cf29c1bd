"""Where a cut-out lies, how large it may be, and its formats."""

import math
from typing import NamedTuple

from PIL import Image

from satcached.base.errors import Invalid
from satcached.geo.grid import Affine, position_of, square_to_map
from satcached.geo.tile import EARTH_RADIUS_M, MAX_LATITUDE, LonLat
from satcached.media import media
from satcached.render import encode as pictures
from satcached.render import geotiff

MAX_SCALE_ERROR = 0.01  # at a corner, against the centre

_PIXEL_FORMATS = {"L": "grey8", "LA": "greya8", "RGB": "rgb8", "RGBA": "rgba8", "F": "float32"}


class Encoded(NamedTuple):
    body: bytes
    content_type: str
    pixel_format: str


def place(centre: LonLat, side_m: float, pixels: int, heading_deg: float) -> Affine:
    """Raises Invalid for a square that leaves the map, or whose metres would not be true."""
    off_the_map = Invalid.of(
        {"lat": f"The square leaves the map, which ends at {MAX_LATITUDE:.2f}° north and south."}
    )
    if abs(centre.lat) >= MAX_LATITUDE:
        raise off_the_map
    if side_m > (limit_m := largest_side_m(centre.lat)):
        reason = f"in a larger square the scale would be over {MAX_SCALE_ERROR:.0%} wrong"
        raise Invalid.of({"size_m": f"`size_m` is at most {limit_m} at this latitude: {reason}."})
    to_map = square_to_map(centre, side_m, pixels, heading_deg)
    if not all(0 <= to_map.at(*corner)[1] <= 1 for corner in _corners(pixels)):
        raise off_the_map
    return to_map


def largest_side_m(lat: float) -> int:
    """It holds for every heading, so that a vehicle is not refused in the middle of a turn."""
    scale = 1 / math.cos(math.radians(lat))  # Mercator's scale is the cosh of its northing
    to_corner = math.acosh(scale * (1 + MAX_SCALE_ERROR)) - math.acosh(scale)
    return int(math.sqrt(2) * to_corner * EARTH_RADIUS_M / scale)


def placement_headers(to_map: Affine, pixels: int) -> dict[str, str]:
    corners = (position_of(to_map, *corner) for corner in _corners(pixels))
    return {
        "X-Width": str(pixels),
        "X-Height": str(pixels),
        "X-CRS": "EPSG:3857",
        "X-Geotransform": ",".join(repr(value + 0.0) for value in to_map.geotransform()),
        "X-Corners-Lon-Lat": ",".join(f"{lon:.9f},{lat:.9f}" for lon, lat in corners),
    }


def encode(image: Image.Image, kind: str, to_map: Affine) -> Encoded:
    if kind in ("jpeg", "png"):
        body = pictures.jpeg(image) if kind == "jpeg" else pictures.png(image)
        return Encoded(body, f"image/{kind}", _PIXEL_FORMATS[media.open_image(body).mode])
    if kind == "geotiff":
        # Always with alpha, so that the bands do not change when ground is missing.
        if image.mode == "RGB":
            image.putalpha(255)
        body = geotiff.geotiff(image, to_map.geotransform())
        return Encoded(body, geotiff.CONTENT_TYPE, _PIXEL_FORMATS[image.mode])
    if kind != "float32":
        image, mode = pictures.flattened(image), "L" if kind == "grey" else "RGB"
        image = image if image.mode == mode else image.convert(mode)
    return Encoded(geotiff.samples(image), "application/octet-stream", _PIXEL_FORMATS[image.mode])


def _corners(pixels: int) -> list[tuple[int, int]]:
    """Clockwise from the top left."""
    return [(0, 0), (pixels, 0), (pixels, pixels), (0, pixels)]
