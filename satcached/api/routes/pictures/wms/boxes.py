"""A request's coordinate system and BBOX."""

from typing import NamedTuple

from satcached.api.routes.pictures.wms.protocol import V1_3_0, Parameters, WmsError
from satcached.base.errors import Invalid
from satcached.geo.grid import Grid, degree_grid, mercator_grid
from satcached.geo.tile import EQUATOR_M

Bounds = tuple[float, float, float, float]

MERCATOR, DEGREES, LON_LAT = "EPSG:3857", "EPSG:4326", "CRS:84"
OLD_MERCATORS = ("EPSG:900913", "EPSG:3785", "EPSG:102100", "EPSG:102113", "OSGEO:41001")
SYSTEMS = (MERCATOR, DEGREES, LON_LAT, *OLD_MERCATORS)


class MapBox(NamedTuple):
    bounds: Bounds  # west, south, east and north; east may run on past the antimeridian
    in_degrees: bool

    @property
    def epsg(self) -> int:
        return 4326 if self.in_degrees else 3857

    def geotransform(self, width: int, height: int) -> tuple[float, ...]:
        west, south, east, north = self.bounds
        return west, (east - west) / width, 0, north, 0, (south - north) / height

    def grid(self, width: int, height: int) -> Grid:
        return (degree_grid if self.in_degrees else mercator_grid)(self.bounds, width, height)


def is_latitude_first(system: str, version: str) -> bool:
    return (system, version) == (DEGREES, V1_3_0)


def box_of(parameters: Parameters, version: str) -> MapBox:
    key, other = ("crs", "srs") if version == V1_3_0 else ("srs", "crs")
    system = (parameters.get(key) or parameters.get(other) or parameters.required(key)).upper()
    if system not in SYSTEMS:
        message = f"{key.upper()} must be {MERCATOR}, {DEGREES} or {LON_LAT}."
        raise WmsError(f"Invalid{key.upper()}", message)
    in_degrees = system in (DEGREES, LON_LAT)
    world = 360 if in_degrees else EQUATOR_M
    is_swapped = is_latitude_first(system, version)
    order = "south,west,north,east" if is_swapped else "west,south,east,north"
    rule = f"With {system} in WMS {version}, BBOX is {order}"
    try:
        # A + that the client did not escape has become a space.
        parts = parameters.required("bbox").lower().replace("e ", "e+").split(",")
        west, south, east, north = map(float, parts)
    except ValueError:
        raise Invalid(f"{rule}: four numbers.") from None
    if is_swapped:
        west, south, east, north = south, west, north, east
    if in_degrees and (south >= 90 or north <= -90):
        raise Invalid(f"{rule}. This box lies beyond a pole.")
    if east < 0 < west:  # across the antimeridian; any other such box has its corners mixed up
        east += world
    if west >= east or south >= north:
        raise Invalid(f"{rule}. This box is empty, or its corners are in the wrong order.")
    return MapBox((west, south, east, north), in_degrees)
