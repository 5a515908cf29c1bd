"""The height of the ground. The code that reads it is loaded at the first request."""

import asyncio
import math
from itertools import pairwise
from typing import TYPE_CHECKING, Annotated, Any, Literal

from msgspec import Meta, Struct

from satcached.api.routes.pictures.options import TileOptions, learn_encodings
from satcached.api.server.access import Access
from satcached.api.server.error_formats import V1
from satcached.api.server.routing import Call, Routes
from satcached.base.errors import Invalid, NotFound
from satcached.geo.line_buffer import farthest_latitude, places_along
from satcached.geo.shapes import AreaError, Path, read_geojson
from satcached.geo.tile import EQUATOR_M, MAX_LATITUDE, MAX_ZOOM, LonLat
from satcached.layers.layer import Layer

if TYPE_CHECKING:
    from satcached.render.heights import Height, Question, Reading

MAX_BODY = 1_000_000
MAX_POSITIONS = 10_000
MAX_LENGTH_DEGREES = 720

routes = Routes(V1._replace(prefix="/elevation"), "Heights", access=Access.TILES)


class HeightOptions(TileOptions, kw_only=True):
    layer: Annotated[str, Meta(description="By default, the first with heights.")] | None = None
    zoom: Annotated[int, Meta(ge=0, le=MAX_ZOOM)] | None = None
    token: str | None = None


class PointQuery(HeightOptions, kw_only=True):
    lat: Annotated[float, Meta(ge=-90, le=90)]
    lon: Annotated[float, Meta(ge=-180, le=180)]


class Line(Struct, kw_only=True):
    """A GeoJSON LineString, or an object with lines as its `geometry`."""

    geometry: dict[str, Any] | None = None
    buffer_m: Annotated[float, Meta(ge=0, le=50_000)] = 0
    samples: Annotated[int, Meta(ge=2, le=2000)] = 200
    layer: str | None = None
    type: Literal["LineString", "MultiLineString"] | None = None
    coordinates: list[Any] | None = None
    bbox: list[float] | None = None


class Elevation(Struct):
    elevation_m: float | None
    reason: str | None
    layer: str
    zoom: int
    max_zoom: int
    resolution_m: float


class Ground(Struct):
    elevation_m: float
    lat: float
    lon: float
    zoom: int


class Sample(Struct):
    distance_m: float
    lat: float
    lon: float
    elevation_m: float | None
    zoom: int
    reason: str | None


class Profile(Struct):
    """`highest_m` is null if any ground in the buffer is unknown."""

    highest_m: float | None
    reason: str | None
    highest_known: Ground | None
    buffer_m: float
    length_m: float
    layer: str
    zoom: int
    max_zoom: int
    resolution_m: float
    profile: list[Sample]


@routes.add("GET", "/elevation")
async def elevation(call: Call, query: PointQuery) -> Elevation:
    """The height of the ground at a position, or null and the reason."""
    from satcached.render.heights import Question, zoom_range

    place = LonLat(query.lon, query.lat)
    layer, painter = await _layer(call, query.layer, query), call.services.painter
    with painter.place_in_queue():
        reading, [height] = await _read(call, layer, Question([place]), query)
    return Elevation(
        elevation_m=_rounded(height.metres),
        reason=height.reason,
        layer=layer.name,
        zoom=height.zoom,
        max_zoom=zoom_range(layer)[1],
        resolution_m=_resolution_m(min(abs(place.lat), MAX_LATITUDE), height.zoom, reading),
    )


@routes.add("POST", "/elevation", max_body=MAX_BODY)
async def elevation_profile(call: Call, body: Line, query: HeightOptions) -> Profile:
    """The heights along a line, and the highest ground within `buffer_m` of it."""
    from satcached.render.heights import Question, zoom_range

    layer, painter = await _layer(call, body.layer or query.layer, query), call.services.painter
    with painter.place_in_queue():
        lines = await painter.run(lambda: _lines(body))
        along = await painter.run(lambda: places_along(lines, body.samples))
        question = Question([place for _, place in along], lines, body.buffer_m)
        reading, heights = await _read(call, layer, question, query)
    # A sample also draws on pixels beside the buffer, and none may be above the highest ground.
    known = [(h.metres, h) for h in (reading.highest, *heights) if h and h.metres is not None]
    top = None
    if known:
        metres, height = max(known, key=lambda pair: pair[0])
        top = Ground(math.ceil(round(metres * 100, 6)) / 100, *_lat_lon(height), height.zoom)
    return Profile(
        highest_m=top.elevation_m if top and not reading.gaps else None,
        reason=reading.gaps.most_common(1)[0][0] if reading.gaps else None,
        highest_known=top,
        buffer_m=body.buffer_m,
        length_m=round(along[-1][0], 1),
        layer=layer.name,
        zoom=reading.zoom,
        max_zoom=zoom_range(layer)[1],
        resolution_m=_resolution_m(
            min(abs(h.place.lat) for h in heights), reading.coarsest_zoom, reading
        ),
        profile=[
            Sample(round(distance, 1), *_lat_lon(h), _rounded(h.metres), h.zoom, h.reason)
            for (distance, _), h in zip(along, heights, strict=True)
        ],
    )


async def _read(
    call: Call, layer: Layer, question: "Question", options: HeightOptions
) -> "tuple[Reading, list[Height]]":
    from satcached.render.heights import Reading, choose_plan

    patience, painter = options.patience(call.server_config.miss_deadline), call.services.painter
    loop = asyncio.get_running_loop()
    deadline = loop.time() + patience.wait_s
    kind = Reading
    if len(layer.members) > 1:
        from satcached.render.stack.heights import StackReading

        kind = StackReading
    plan = await choose_plan(painter, layer, question, options.zoom, kind)
    reading = kind(painter, layer, question, plan)
    await reading.read(patience._replace(wait_s=max(0, deadline - loop.time())))
    return reading, await reading.heights_with_fallback() if options.fallback else reading.heights()


async def _layer(call: Call, name: str | None, options: HeightOptions) -> Layer:
    layers = list(call.layers.values()) if name is None else [call.layers.named(name)]
    if not any(layer.encoding for layer in layers):
        await learn_encodings(call, layers, options)
    if found := next((layer for layer in layers if layer.encoding), None):
        return found
    for layer in layers:
        layer.encoding_to_decode()  # raises if the source states one that cannot be decoded
    if name is None:
        raise NotFound("No layer holds heights. Add one with an `encoding` to the config.")
    layers[0].require_available()
    raise Invalid.of({"layer": f"Layer {name} holds no heights: it has no `encoding`."})


def _lines(line: Line) -> tuple[Path, ...]:
    if (line.geometry is None) == (line.type is None):
        raise Invalid("Send either a GeoJSON LineString, or an object with one as `geometry`.")
    try:
        geometry = line.geometry or {"type": line.type, "coordinates": line.coordinates}
        points, lines, polygons = read_geojson(geometry, short_edges=True)
    except AreaError as error:
        raise Invalid.of({"geometry": f"`geometry`: {error}"}) from None
    places = [place for path in lines for place in path]
    if points or polygons or min(map(len, lines)) < 2:
        problem = "must hold only lines, each of two positions or more"
    elif len(places) > MAX_POSITIONS:
        problem = f"has over {MAX_POSITIONS:,} positions"
    elif sum(math.dist(*leg) for path in lines for leg in pairwise(path)) > MAX_LENGTH_DEGREES:
        problem = f"is over {MAX_LENGTH_DEGREES} degrees long"
    elif farthest_latitude(places, line.buffer_m) > MAX_LATITUDE:
        problem = f"reaches, with its buffer, beyond the map's edge at latitude {MAX_LATITUDE:.2f}"
    else:
        return lines
    raise Invalid.of({"geometry": f"`geometry` {problem}."})


def _resolution_m(lat: float, zoom: int, reading: "Reading") -> float:
    return round(EQUATOR_M * math.cos(math.radians(lat)) / (reading.tile_pixels << zoom), 2)


def _rounded(metres: float | None) -> float | None:
    return None if metres is None else round(metres, 2)


def _lat_lon(height: "Height") -> tuple[float, float]:
    return round(height.place.lat, 7), round(height.place.lon, 7)
