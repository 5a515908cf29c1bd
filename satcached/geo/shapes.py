"""Untrusted GeoJSON read into plain points, lines and polygons."""

import reprlib
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from satcached.geo.antimeridian import unwrapped, unwrapped_ring
from satcached.geo.tile import LonLat

MAX_POSITIONS = 100_000
MAX_OBJECTS = 3 * MAX_POSITIONS  # Empty features and arrays take time, yet hold no position.
MAX_NESTING = 16

WIDE_EDGE = (
    "An edge spans more than 180° of longitude, so it goes the long way round. If it should "
    "cross longitude 180, cut the shape in two there."
)

# Each step is straight in degrees. Only with `short_edges` do longitudes run on past ±180.
Path = tuple[LonLat, ...]


class AreaError(ValueError):
    """An area that cannot be used. The message names the place and the cause."""


class Shapes(NamedTuple):
    """An area's points, lines and polygons."""

    points: tuple[LonLat, ...]
    lines: tuple[Path, ...]
    polygons: tuple[tuple[Path, ...], ...]  # Closed rings: the outline, then its holes.

    def paths(self) -> Iterator[Path]:
        """Every line and ring, and every point as a path of one position."""
        yield from ((point,) for point in self.points)
        yield from self.lines
        for rings in self.polygons:
            yield from rings


def read_geojson(obj: object, *, short_edges: bool = False) -> Shapes:
    """The shapes in any decoded GeoJSON object. Raises AreaError for all that is wrong.

    As RFC 7946 says, no edge crosses longitude 180. With `short_edges`, each takes the short way
    round instead, which is what the jobs stored by release 1.0.0 mean.
    """
    reader = _Reader(short_edges)
    reader.read(obj, "$", depth=0)
    if not reader.positions_seen:
        raise AreaError("the GeoJSON is empty: it holds no position")
    return Shapes(tuple(reader.points), tuple(reader.lines), tuple(reader.polygons))


def checked_number(value: object, name: str, low: float, high: float) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise AreaError(f"{name} must be a number, not {_describe(value)}")
    if not low <= value <= high:
        raise AreaError(f"{name} must be from {low:g} to {high:g}, not {_describe(value)}")
    return float(value)


def checked_position(lon: object, lat: object, place: str) -> LonLat:
    try:
        return LonLat(
            checked_number(lon, "longitude", -180, 180), checked_number(lat, "latitude", -90, 90)
        )
    except AreaError as error:
        fits_swapped = (
            isinstance(lon, int | float)
            and isinstance(lat, int | float)
            and abs(lon) <= 90 < abs(lat) <= 180
        )
        hint = " (are the two swapped? longitude comes first)" if fits_swapped else ""
        raise AreaError(f"{place}: {error}{hint}") from None


def _describe(value: object) -> str:
    """A value in a few characters, however large it is."""
    match value:
        case None:
            return "null"
        case dict():
            return "an object"
        case list():
            return "an array"
        case int() if value.bit_length() > 64:
            return "a huge integer"
    return reprlib.repr(value)


class _Reader:
    def __init__(self, short_edges: bool) -> None:
        self._short_edges = short_edges
        self.points: list[LonLat] = []
        self.lines: list[Path] = []
        self.polygons: list[tuple[Path, ...]] = []
        self.positions_seen = 0
        self._objects_seen = 0

    def read(self, obj: object, place: str, depth: int) -> None:
        if depth > MAX_NESTING:
            raise AreaError(f"{place}: nested more than {MAX_NESTING} deep")
        if obj is None:
            return
        if not isinstance(obj, dict):
            raise AreaError(f"{place} must be a GeoJSON object, not {_describe(obj)}")
        match kind := obj.get("type"):
            case "Feature":
                self.read(obj.get("geometry"), f"{place}.geometry", depth + 1)
            case "FeatureCollection" | "GeometryCollection":
                key = "features" if kind == "FeatureCollection" else "geometries"
                for member, where in self._members(obj.get(key), f"{place}.{key}"):
                    self.read(member, where, depth + 1)
            case "Point" | "LineString" | "Polygon":
                self._shape(kind, obj.get("coordinates"), f"{place}.coordinates")
            case "MultiPoint" | "MultiLineString" | "MultiPolygon":
                for member, where in self._members(obj.get("coordinates"), f"{place}.coordinates"):
                    self._shape(kind.removeprefix("Multi"), member, where)
            case _:
                raise AreaError(f"{place}.type must be a GeoJSON type, not {_describe(kind)}")

    def _members(self, array: object, place: str) -> Iterator[tuple[object, str]]:
        if not isinstance(array, list | tuple):
            raise AreaError(f"{place} must be an array, not {_describe(array)}")
        for index, member in enumerate(array):
            self._objects_seen += 1
            if self._objects_seen > MAX_OBJECTS:
                raise AreaError(f"{place}: more than {MAX_OBJECTS:,} objects in all")
            yield member, f"{place}[{index}]"

    def _shape(self, kind: str, coordinates: object, place: str) -> None:
        if coordinates in ([], ()):  # RFC 7946 lets an empty geometry stand for a null one.
            return
        if kind == "Point":
            self.points.append(self._position(coordinates, place))
        elif kind == "LineString":
            self.lines.append(self._line(coordinates, place))
        else:
            self.polygons.append(tuple(self._ring(*r) for r in self._members(coordinates, place)))

    def _position(self, position: object, place: str) -> LonLat:
        self.positions_seen += 1
        if self.positions_seen > MAX_POSITIONS:
            raise AreaError(f"{place}: more than {MAX_POSITIONS:,} positions; simplify the shapes")
        if not isinstance(position, list | tuple) or len(position) < 2:
            raise AreaError(f"{place} must be a position: [longitude, latitude]")
        return checked_position(position[0], position[1], place)

    def _line(self, coordinates: object, place: str) -> Path:
        positions = [self._position(*member) for member in self._members(coordinates, place)]
        if len(positions) < 2:
            raise AreaError(f"{place}: a line needs at least 2 positions")
        return _path(unwrapped(positions)) if self._short_edges else tuple(positions)

    def _ring(self, coordinates: object, place: str) -> Path:
        positions = [self._position(*member) for member in self._members(coordinates, place)]
        if len(positions) < 3:
            raise AreaError(f"{place}: a polygon's ring needs at least 3 positions")
        if positions[-1] != positions[0]:
            positions.append(positions[0])
        return _path(unwrapped_ring(positions)) if self._short_edges else tuple(positions)


def _path(positions: Iterable[tuple[float, float]]) -> Path:
    return tuple(LonLat(*position) for position in positions)
