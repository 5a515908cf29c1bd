"""What /elevation takes and gives."""

from typing import Annotated, Any, Literal

from msgspec import Meta, Struct

from satcached.api.routes.pictures.options import TileOptions
from satcached.geo.tile import MAX_ZOOM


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
