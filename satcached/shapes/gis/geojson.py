"""GeoJSON files, as RFC 7946 defines them and as older tools write them."""

from collections.abc import Callable, Iterable, Iterator
from itertools import pairwise
from typing import Any

from satcached.base.errors import Invalid
from satcached.geo.shapes import MAX_NESTING, WIDE_EDGE, AreaError, checked_position
from satcached.geo.track import Position, Track
from satcached.shapes.collector import (
    MAX_PATHS,
    MAX_POINTS,
    ShapeCollector,
    too_many_paths,
    too_many_points,
)
from satcached.shapes.files.jsonstream import LARGE, BrokenJson, JsonStream
from satcached.shapes.files.textfile import TextFile

# In these, a character's second byte may be a backslash, which would escape a name's last quote.
# A short name fits them all, so only the JSON itself shows which one is right.
DOUBLE_BYTE_ENCODINGS = ("cp932", "gb18030")
MAX_ARRAYS = 4 * MAX_PATHS

_KINDS = {"Point", "LineString", "Polygon", "MultiPoint", "MultiLineString", "MultiPolygon"}
_COLLECTIONS = {"FeatureCollection": "features", "GeometryCollection": "geometries"}
_NUMBERS = (float, int, str)

Projection = Callable[[float, float], Position]


def read(file: TextFile, collector: ShapeCollector) -> str:
    """Also reads a list of objects, or one on each line."""
    errors = []
    for encoding in (file.encoding, *(() if file.is_unicode else DOUBLE_BYTE_ENCODINGS)):
        stream = JsonStream(chunk.replace("\x1e", "") for chunk in file.chunks("", encoding))
        reader = _Reader()
        try:
            while stream.peek():
                reader.take(reader.load(stream, "$"), "$")
        except BrokenJson as error:
            errors.append(error)
        else:
            reader.draw(collector)
            return "GeoJSON"
    raise errors[0]


class _Reader:
    """A GeoJSON file's shapes, kept until the end, because the `crs` may come last."""

    def __init__(self) -> None:
        self._crs: object = None
        self._points = Track()
        self._lines: list[tuple[Track, str]] = []
        self._polygons: list[tuple[list[Track], str]] = []
        self._positions = self._arrays = 0

    def load(self, stream: JsonStream, place: str) -> object:
        """The next object. The members of a large collection are taken at once, and left out."""
        if (value := stream.value()) is not LARGE:
            return value
        loaded: dict[str, object] = {}
        if stream.peek() == "[":
            for index, _ in enumerate(stream.members()):
                member = f"{place}[{index}]"
                self.take(self.load(stream, member), member)
            return []
        for key in stream.members():
            if key == "coordinates":
                loaded[key] = self._load_coordinates(stream, f"{place}.{key}")
            elif key in ("type", "crs", "geometry", "features", "geometries"):
                loaded[key] = self.load(stream, f"{place}.{key}")
            else:
                stream.skip()
        return loaded

    def _load_coordinates(self, stream: JsonStream, place: str) -> object:
        """With a Track for each long list of positions."""
        if (value := stream.value()) is not LARGE:
            return value
        track, nested = Track(), list[object]()
        for _ in stream.members():
            item: Any = self._load_coordinates(stream, place)
            if track or (type(item) is list and item and type(item[0]) in _NUMBERS):
                self._append(track, item, place)
                continue
            self._arrays += 1
            if self._arrays > MAX_ARRAYS:
                raise too_many_paths()
            nested.append(self._compact(item, place))
        if track and nested:
            raise Invalid(f"{place}[0] must be a position: [longitude, latitude]")
        return track or nested

    def _compact(self, item: object, place: str) -> object:
        """A polygon or a line as Tracks. Anything else is checked later."""
        match item:
            case [[[*_], *_], *_]:
                return [self._track(ring, place) for ring in item]
            case [[*_], *_]:
                return self._track(item, place)
        return item

    def take(self, member: Any, place: str, depth: int = 0) -> None:
        if depth > MAX_NESTING:
            raise Invalid(f"{place}: nested more than {MAX_NESTING} deep")
        if member is None:
            return
        if isinstance(member, list):
            for index, part in enumerate(member):
                self.take(part, f"{place}[{index}]", depth + 1)
            return
        if not isinstance(member, dict) or not isinstance(kind := member.get("type"), str):
            raise Invalid(f"This JSON is not GeoJSON: {place} must be an object with a `type`.")
        if crs := member.get("crs"):
            if self._crs not in (None, crs):
                raise Invalid(f"{place}: the file has more than one `crs`. Save it in WGS84.")
            self._crs = crs
        if kind == "Feature":
            self.take(member.get("geometry"), f"{place}.geometry", depth + 1)
        elif kind in _KINDS:
            self._take_geometry(kind, member.get("coordinates"), f"{place}.coordinates")
        elif key := _COLLECTIONS.get(kind):
            self.take(_array(member.get(key), f"{place}.{key}"), f"{place}.{key}", depth)
        elif kind == "Topology":
            raise Invalid("TopoJSON is not read. Convert it: ogr2ogr out.geojson FILE")
        else:
            raise Invalid(f"{place}.type must be a GeoJSON type, not {kind[:40]!r}")

    def _take_geometry(self, kind: str, coordinates: Any, place: str) -> None:
        if coordinates in ([], ()):  # RFC 7946 lets an empty geometry stand for a null one.
            return
        if kind == "Point":
            self._append(self._points, coordinates, place)
        elif kind == "MultiPoint":
            self._points.extend(self._track(coordinates, place))
        elif kind == "LineString":
            self._lines.append((self._track(coordinates, place), place))
        elif kind == "Polygon":
            rings = [self._track(ring, place) for ring in _array(coordinates, place)]
            self._polygons.append((rings, place))
        else:
            for index, part in enumerate(_array(coordinates, place)):
                self._take_geometry(kind.removeprefix("Multi"), part, f"{place}[{index}]")

    def _track(self, positions: object, place: str) -> Track:
        if isinstance(positions, Track):
            return positions
        self._arrays += 1
        if self._arrays > MAX_ARRAYS:
            raise too_many_paths()
        track = Track()
        for each in _array(positions, place):
            self._append(track, each, place)
        return track

    def _append(self, track: Track, position: Any, place: str) -> None:
        self._positions += 1
        if self._positions > MAX_POINTS:
            raise too_many_points()
        try:
            x, y = position[0], position[1]
            if type(x) is not bool and type(y) is not bool and type(position) is not str:
                track.append(float(x), float(y))  # Some web services write numbers as text.
                return
        except (TypeError, ValueError, LookupError, OverflowError):
            pass
        raise Invalid(f"{place}: {str(position)[:40]} must be a position: [longitude, latitude]")

    def draw(self, collector: ShapeCollector) -> None:
        project = _projection(self._crs)
        for point in _in_degrees(self._points, project, "the points"):
            collector.add_point(point)
        for track, place in self._lines:
            line = _checked(track, project, place, collector)
            collector.add_line(line, label="line", legs="straight")
        for tracks, place in self._polygons:
            rings = (_checked(track, project, place, collector) for track in tracks)
            collector.add_polygon(*rings, short_edges=False)


def _array(value: object, place: str) -> list[Any]:
    if not isinstance(value, list | tuple):
        raise Invalid(f"{place} must be an array.")
    return list(value)


def _projection(crs: Any) -> Projection | None:
    if crs is None:
        return None
    from satcached.shapes.gis.projections import to_wgs84

    match crs:
        case str(name) | {"properties": {"name": str(name)}}:
            return to_wgs84(name)
        case {"properties": {"code": code}}:
            return to_wgs84(f"EPSG:{code}")
    raise Invalid("The file's `crs` does not name its projection. Save it in WGS84.")


def _checked(
    track: Track, project: Projection | None, place: str, collector: ShapeCollector
) -> Track:
    if project:
        track = Track(_in_degrees(track, project, place))
    else:
        for _ in _in_degrees(track, None, place):
            pass
    if track and max(track.lons) - min(track.lons) > 180:
        steps = (abs(b - a) for a, b in pairwise(track.lons))
        if any(180 < step < 360 for step in steps):
            collector.warn(WIDE_EDGE)
    return track


def _in_degrees(
    positions: Iterable[Position], project: Projection | None, place: str
) -> Iterator[Position]:
    """Web maps write longitudes past ±180 for a shape that crosses there."""
    for index, (lon, lat) in enumerate(positions):
        if project:
            lon, lat = project(lon, lat)
        if not (-360 <= lon <= 360 and -90 <= lat <= 90):
            try:
                checked_position(lon, lat, f"{place}[{index}]")
            except AreaError as error:
                metres = " If these are metres, save the file in WGS84." * (abs(lat) > 1000)
                raise Invalid(f"{error}.{metres}") from None
        yield lon, lat
