"""What every WMS request shares: its parameters, version and box, and the form of its errors."""

import math
import re
from collections.abc import Iterable
from html import escape
from typing import NamedTuple

from aiohttp import web

from satcached.api.routes.pictures.options import TooLittleCovered
from satcached.api.server.error_formats import Failure
from satcached.base.errors import Invalid, SatcachedError, Unavailable
from satcached.base.text import one_line
from satcached.geo.grid import Grid, degree_grid, mercator_grid
from satcached.geo.tile import EQUATOR_M

V1_1_1, V1_3_0 = "1.1.1", "1.3.0"
SCHEMAS = "http://schemas.opengis.net/wms"
XML_DECLARATION = '<?xml version="1.0" encoding="UTF-8"?>'
XSI = 'xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance"'

Bounds = tuple[float, float, float, float]

MERCATOR, DEGREES, LON_LAT = "EPSG:3857", "EPSG:4326", "CRS:84"
OLD_MERCATORS = ("EPSG:900913", "EPSG:3785", "EPSG:102100", "EPSG:102113", "OSGEO:41001")
SYSTEMS = (MERCATOR, DEGREES, LON_LAT, *OLD_MERCATORS)

_VERSION = re.compile(r"[0-9]{1,3}(\.[0-9]{1,3}){0,2}")
_NOT_IN_XML = re.compile("[\ud800-\udfff\ufffe\uffff]")


class WmsError(Invalid):
    def __init__(self, code: str, message: str) -> None:
        super().__init__(message)
        self.code = code


class Parameters(dict[str, str]):
    """By their names in lower case. One that is empty counts as left out."""

    def __init__(self, pairs: Iterable[tuple[str, str]]) -> None:
        self._contradicted: list[str] = []
        for name, value in pairs:
            # Clients add their parameters to an address that may have some of them already.
            if value and self.setdefault(name.lower(), value).lower() != value.lower():
                self._contradicted.append(name.upper())

    def require_no_contradiction(self) -> None:
        if self._contradicted:
            raise Invalid(f"{self._contradicted[0][:50]} is given twice, with different values.")

    def required(self, name: str) -> str:
        if name not in self:
            raise WmsError("MissingParameterValue", f"{name.upper()} is missing.")
        return self[name]

    def negotiated_version(self) -> str:
        """The highest that is not above the client's; or the lowest, if both are."""
        asked = self.get("version") or self.get("wmtver", "")
        is_older = _VERSION.fullmatch(asked) and [int(n) for n in asked.split(".")] < [1, 3]
        return V1_1_1 if is_older else V1_3_0


def xml_text(text: str) -> str:
    return escape(_NOT_IN_XML.sub(" ", one_line(text)))


def xml_response(document: str, content_type: str, status: int = 200) -> web.Response:
    """No charset is added, since clients compare the whole content type."""
    body = f"{XML_DECLARATION}\n{document}\n".encode()
    return web.Response(body=body, status=status, content_type=content_type)


def exception_report(error: SatcachedError, version: str) -> web.Response:
    """It has an error's HTTP status too, so that no client keeps it as a picture."""
    status = Failure.of(error).status
    code = "InvalidParameterValue" if status == 400 else "NoApplicableCode"
    headers = {}
    if isinstance(error, WmsError):
        code = error.code
    elif isinstance(error, TooLittleCovered):
        code, headers = "TooLittleCovered", error.headers
    elif isinstance(error, Unavailable):
        code, headers = "Unavailable", {"Retry-After": str(math.ceil(max(1, error.retry_after)))}
    if version == V1_3_0:
        content_type = "text/xml"
        start = f"""<ServiceExceptionReport version="1.3.0" xmlns="http://www.opengis.net/ogc"
    {XSI}
    xsi:schemaLocation="http://www.opengis.net/ogc {SCHEMAS}/1.3.0/exceptions_1_3_0.xsd">"""
    else:
        content_type = "application/vnd.ogc.se_xml"
        start = f"""<!DOCTYPE ServiceExceptionReport SYSTEM "{SCHEMAS}/1.1.1/exception_1_1_1.dtd">
<ServiceExceptionReport version="1.1.1">"""
    document = f"""{start}
  <ServiceException code="{code}">{xml_text(str(error))}</ServiceException>
</ServiceExceptionReport>"""
    response = xml_response(document, content_type, status)
    response.headers.update(headers)
    return response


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
