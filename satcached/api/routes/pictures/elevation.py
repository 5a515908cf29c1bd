"""The height of the ground. The code that reads it is loaded at the first request."""

from satcached.api.routes.pictures.elevation_types import (
    Elevation,
    HeightOptions,
    Line,
    PointQuery,
    Profile,
)
from satcached.api.server.access import Access
from satcached.api.server.error_formats import V1
from satcached.api.server.routing import Call, Routes
from satcached.geo.tile import LonLat

MAX_BODY = 1_000_000

routes = Routes(V1._replace(prefix="/elevation"), "Heights", access=Access.TILES)


@routes.add("GET", "/elevation")
async def elevation(call: Call, query: PointQuery) -> Elevation:
    """The height of the ground at a position, or null and the reason."""
    from satcached.api.routes.pictures.elevation_answers import elevation_at

    return await elevation_at(call, LonLat(query.lon, query.lat), query)


@routes.add("POST", "/elevation", max_body=MAX_BODY)
async def elevation_profile(call: Call, body: Line, query: HeightOptions) -> Profile:
    """The heights along a line, and the highest ground within `buffer_m` of it."""
    from satcached.api.routes.pictures.elevation_answers import profile_of

    return await profile_of(call, body, query)
