"""/api/v1/coordinates: a typed position, read as the commands and files read it."""

import asyncio
from typing import Annotated

from msgspec import Meta, Struct

from satcached.api.server.error_formats import V1
from satcached.api.server.routing import Call, Routes
from satcached.base.errors import Invalid
from satcached.geo.tile import Box
from satcached.jobs.planning import place

routes = Routes(V1, "Jobs")


class TypedPosition(Struct):
    text: Annotated[str, Meta(max_length=200, examples=["45°16.8'N 13°43.8'E"])]


class Coordinates(Struct):
    lat: float
    lon: float
    place: str


@routes.add("GET", "/api/v1/coordinates")
async def read_coordinates(call: Call, query: TypedPosition) -> Coordinates:
    """A position in degrees, from degrees, minutes and seconds as people write them."""
    from satcached.shapes.coordinates import parse_position

    try:
        lon, lat = parse_position(query.text)
    except Invalid as error:
        raise Invalid.of({"text": str(error)}) from None
    return Coordinates(lat, lon, await asyncio.to_thread(place.describe, Box(lon, lat, lon, lat)))
