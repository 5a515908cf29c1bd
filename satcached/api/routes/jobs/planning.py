"""What helps to plan a job: the shapes in a file, and what is on board in a view."""

import asyncio
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct

from satcached.api.server.bodies import FILE_BODY, FileBody
from satcached.api.server.error_formats import V1
from satcached.api.server.routing import Call, Routes
from satcached.base.errors import Invalid
from satcached.config.settings import DEFAULT_LAYER, Zoom
from satcached.geo.area import MAX_BUFFER_M, Area, AreaError
from satcached.geo.tile import Box
from satcached.jobs import overview
from satcached.jobs.overview import Overview

routes = Routes(V1, "Jobs")


class FileOptions(Struct):
    rows: Literal["route", "points", "polygon"] = "route"
    name: Annotated[str, Meta(max_length=255, description="The file's name.")] | None = None
    max_zoom: Zoom | None = None
    buffer_m: Annotated[float, Meta(ge=0, le=MAX_BUFFER_M)] = 0


class FileShapes(Struct):
    format: str
    geometry: dict[str, Any]
    bbox: tuple[float, float, float, float]
    summary: str
    warnings: list[str]


class View(Struct):
    bbox: Annotated[str, Meta(description="west,south,east,north", examples=["13,45,14,46"])]
    zoom: Zoom
    layer: str = DEFAULT_LAYER


@routes.add("POST", "/api/v1/shapes", max_body=FILE_BODY)
async def read_file(call: Call, body: FileBody, query: FileOptions) -> FileShapes:
    """The `geometry` for a job, from a route, mission or area file, and what was read in it."""
    from satcached.shapes.reading import read_shapes

    async with call.jobs.planning:
        found = await asyncio.to_thread(
            read_shapes,
            body,
            FILE_BODY,
            query.rows,
            name=query.name,
            max_zoom=query.max_zoom,
            buffer_m=query.buffer_m,
        )
    return FileShapes(*found)


@routes.add("GET", "/api/v1/coverage")
async def view_coverage(call: Call, query: View) -> Overview:
    """What a layer has on board in a box at one zoom, as GeoJSON."""
    try:
        area = Area.from_box(Box(*map(float, query.bbox.split(","))))
    except (AreaError, TypeError, ValueError):
        raise Invalid.of({"bbox": "`bbox` must be west,south,east,north in degrees."}) from None
    return await overview.of_view(call.layers.named(query.layer), area, query.zoom)
