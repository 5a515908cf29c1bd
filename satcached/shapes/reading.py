"""Reads the routes and areas in a file of any known kind. The contents tell the kind."""

import contextlib
import io
import re
from collections.abc import Collection, Iterator
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

from satcached.base.errors import Invalid, TooLarge
from satcached.base.jsontext import load_json
from satcached.base.xml_reader import read_xml
from satcached.config.units import format_size
from satcached.geo.area import Area, AreaError
from satcached.geo.tile import Box
from satcached.shapes import other_kinds, table
from satcached.shapes.collector import MAX_FILE_BYTES, MAX_POINTS, ShapeCollector, too_many_points
from satcached.shapes.files import archive
from satcached.shapes.files.jsonstream import BrokenJson, JsonStream
from satcached.shapes.files.textfile import TextFile, read_whole
from satcached.shapes.gis import geojson, geopackage, shapefile, wkt
from satcached.shapes.missions import dji, mission_planner, qgroundcontrol
from satcached.shapes.routes import gpx, kml, nmea, rtz
from satcached.shapes.table import Rows

__all__ = ["MAX_FILE_BYTES", "Rows", "ShapeFile", "read_shapes"]

MAX_PIPED_BYTES = 64_000_000  # What cannot be read twice is held in memory.

MAX_ARCHIVE_DEPTH = 2
MAX_MISSION_BYTES = 16_000_000
MAX_PRJ_BYTES = 100_000
# A kind that is held whole in memory may have this share of the limit for files that are streamed.
WHOLE_FILE_SHARE = 4

_SHAPEFILE = b"\x00\x00\x27\x0a"
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x19]")
# In an archive, a file with one of these endings must be read. Any other may be a note.
_ROUTE_ENDINGS = re.compile(
    r"\.(geojsonl?|gpx|km[lz]|wpml|rtzp?|plan|waypoints|poly|fen|ral|nmea|wkt|shp|gpkg|[ct]sv)$"
)
_NEVER_SHAPES = re.compile(
    r"\.(png|jpe?g|gif|bmp|tiff?|webp|svg|ico|dae|pdf|html?|xsl|css|md|mp[34]"
    r"|shx|dbf|prj|cpg|sb[nx]|qix|qpj|qmd|qml|shp\.xml)$|(^|/)(readme|licen[cs]e)[^/]*$"
)


class ShapeFile(NamedTuple):
    """What a file held: its shapes as GeoJSON, and what to tell the user about them."""

    format: str
    geometry: dict[str, Any]
    box: Box
    summary: str
    warnings: list[str]


def read_shapes(
    source: bytes | IO[bytes],
    max_bytes: int,
    rows: Rows = "route",
    *,
    name: str | None = None,
    max_zoom: int | None = None,
    buffer_m: float = 0,
) -> ShapeFile:
    """Reads bytes or an open file. Raises Invalid.

    `rows` says what the rows of a table make, and `name` is a hint of the kind. For a .shp that
    was opened by its path, the .prj beside it is read too. Give the job's `max_zoom` and
    `buffer_m` if they are known: a long track is then thinned as far as suits that job.
    """
    if not isinstance(source, bytes) and not source.seekable():
        max_bytes = min(max_bytes, MAX_PIPED_BYTES)
        source = source.read(max_bytes + 1)
    file = io.BytesIO(source) if isinstance(source, bytes) else source
    if (size := file.seek(0, io.SEEK_END)) > max_bytes:
        raise TooLarge(f"The file is over {format_size(max_bytes)}.")
    path = getattr(file, "name", None)
    prj = prj_beside(Path(path)) if isinstance(path, str | Path) else None
    collector = ShapeCollector(max_zoom, buffer_m)
    try:
        kind = FileReader(collector, rows, max_bytes).read(file, size, name, prj=prj)
        if collector.is_empty:
            raise Invalid(" ".join([f"This {kind} file holds no positions.", *collector.warnings]))
        geometry = {"type": "GeometryCollection", "geometries": collector.geometries}
        box = Area.from_geojson(geometry).box
    except AreaError as error:
        raise Invalid(str(error)) from None
    return ShapeFile(kind, geometry, box, collector.summary, collector.warnings)


class FileReader:
    """The reader of one file, and of the files inside it.

    Each method reads into the collector, and returns the name of the file's kind.
    """

    def __init__(self, collector: ShapeCollector, rows: table.Rows, max_bytes: int) -> None:
        self._collector, self._rows = collector, rows
        self._max_bytes = self._left_to_unpack = max_bytes
        self._max_whole = max_bytes // WHOLE_FILE_SHARE
        self._max_mission = min(max_bytes, MAX_MISSION_BYTES)

    def read(
        self,
        file: IO[bytes],
        size: int,
        name: str | None,
        *,
        prj: str | None = None,
        beside: Collection[str] = (),
        depth: int = 0,
    ) -> str:
        file.seek(0)
        head = file.read(4000)
        if head.startswith((b"PK\x03\x04", b"PK\x05\x06", b"\x1f\x8b")):
            if depth == MAX_ARCHIVE_DEPTH:
                raise Invalid("There are too many archives inside each other; unpack them first.")
            with archive.refusing_damage():
                if head.startswith(b"PK"):
                    return self._read_zip(archive.Zip(file), depth + 1)
                file, size = archive.open_gzip(file, self._max_bytes)
                self._count_unpacked(size)
                return self.read(file, size, name and name.removesuffix(".gz"), depth=depth + 1)
        if head.startswith(_SHAPEFILE):
            return shapefile.read(read_whole(file, self._max_whole), prj, self._collector)
        if head.startswith(b"SQLite format 3\0"):
            return geopackage.read(read_whole(file, self._max_whole), self._collector)
        other_kinds.refuse_if_known(head)
        text = TextFile(file, size)
        kind = self._read_text(text, name, beside)
        if text.has_gap:
            self._collector.warn(
                "Part of the file is blank (NUL bytes), as after a power cut. Positions may be "
                "missing there."
            )
        return kind

    def _read_text(self, file: TextFile, name: str | None, beside: Collection[str]) -> str:
        start, collector = file.start, self._collector
        if not start:
            raise Invalid("The file is empty.")
        if start.startswith("<"):
            # An ordinary KML may declare DJI's namespace and never use it.
            if dji.is_dji_document(start) and file.count("<wpml:").total():
                return dji.read({name or "the file": file.whole(self._max_mission)}, collector)
            commas = 1 if _has_only_pairs(file.head) else 2
            _check_count(file, {"lat=": 1, "coord>": 2, ",": commas})
            return _read_xml(file, collector, beside)
        if start.startswith(("{", "[", "\x1e")):
            if file.size <= self._max_mission and _is_plan(file):
                source = file.whole(self._max_mission)
                return qgroundcontrol.read_plan(load_json(_without_nan(source).encode()), collector)
            _check_count(file, {"[": 1.1})
            return geojson.read(file, collector)
        if nmea.recognises(start):  # A receiver may put binary messages between its sentences.
            _check_count(file, {"RMC,": 1, "GGA,": 1})
            return nmea.read(file.lines(), collector)
        if _CONTROL.search(start) or file.head.startswith(b"\x89PNG"):
            raise Invalid(f"The file is not text. It must be {other_kinds.KINDS}.")
        if re.match(r'(sep=.\n)?"?QGC\W+WPL', start, re.IGNORECASE):
            return qgroundcontrol.read_waypoints(file.whole(self._max_mission), collector)
        if mission_planner.recognises(start, name):
            return mission_planner.read(file.whole(self._max_mission), name, collector)
        if wkt.recognises(start):
            return wkt.read(file.whole(self._max_mission), collector)
        _check_count(file, {"\n": 1, "\r": 1})
        return table.read(file.lines(), self._rows, collector)

    def _read_zip(self, zipped: archive.Zip, depth: int) -> str:
        other_kinds.refuse_if_document(zipped.names)
        names = [name for name in zipped.names if not _NEVER_SHAPES.search(name.lower())]
        self._count_unpacked(sum(map(zipped.size, names)))
        kinds = []
        if dji.is_dji(names):
            parts = [name for name in names if name.lower().endswith((".kml", ".wpml"))]
            if sum(map(zipped.size, parts)) > self._max_mission:
                raise archive.unpacks_too_large(self._max_mission)
            files = {name: TextFile(zipped.open(name), zipped.size(name)) for name in parts}
            sources = {name: file.whole(self._max_mission) for name, file in files.items()}
            kinds.append(dji.read(sources, self._collector))
            names = [name for name in names if name not in parts and "wpmz/" not in name]
        for name in names:
            with self._in_member(name), zipped.open(name) as file:
                prj, size = _prj_in(zipped, name), zipped.size(name)
                kinds.append(self.read(file, size, name, prj=prj, beside=names, depth=depth))
        if not kinds:
            raise Invalid(
                " ".join(["This archive holds no route or area.", *self._collector.warnings])
            )
        return " and ".join(dict.fromkeys("KMZ" if kind == "KML" else kind for kind in kinds))

    @contextlib.contextmanager
    def _in_member(self, name: str) -> Iterator[None]:
        try:
            yield
        except Invalid as error:
            if isinstance(error, TooLarge) or _ROUTE_ENDINGS.search(name.lower()):
                raise type(error)(f"{name[-100:]!r} in the archive: {error}") from None
            self._collector.warn(f"{name[-100:]!r} in the archive was not read: {error}")

    def _count_unpacked(self, size: int) -> None:
        self._left_to_unpack -= size
        if self._left_to_unpack < 0:
            raise archive.unpacks_too_large(self._max_bytes)


def prj_beside(path: Path) -> str | None:
    """The text that names a shapefile's projection."""
    if path.suffix.lower() == ".shp":
        for prj in (path.with_suffix(".prj"), path.with_suffix(".PRJ")):
            if prj.is_file():
                with prj.open("rb") as file:
                    return TextFile(file, prj.stat().st_size).whole(MAX_PRJ_BYTES)
    return None


def _prj_in(zipped: archive.Zip, name: str) -> str | None:
    if name.lower().endswith(".shp"):
        wanted = str(PurePosixPath(name.lower()).with_suffix(".prj"))
        for prj in zipped.names:
            if prj.lower() == wanted and zipped.size(prj) <= MAX_PRJ_BYTES:
                return TextFile(zipped.open(prj), zipped.size(prj)).whole(MAX_PRJ_BYTES)
    return None


def _is_plan(file: TextFile) -> bool:
    if not file.start.startswith("{") or not file.count('"fileType"').total():
        return False
    stream = JsonStream(file.chunks())
    with contextlib.suppress(BrokenJson):
        for key in stream.members():
            if key == "fileType":
                return True
            stream.skip()
    return False


def _without_nan(source: str) -> str:
    """Scripts write NaN for a parameter that is not set, where QGroundControl writes null."""
    return re.sub(r"\bNaN\b", "null", source)


def _has_only_pairs(head: bytes) -> bool:
    """Whether a KML begins with coordinates that have no heights."""
    return b"<coordinates" in head and not re.search(rb"[0-9],[-0-9.]{1,30},[-0-9]", head)


def _check_count(file: TextFile, per_position: dict[str, float]) -> None:
    """Refuses too many positions at once, by counting marks of which each position has so many."""
    if file.size > 4 * MAX_POINTS:
        counts = file.count(*per_position)
        if any(counts[mark] > (MAX_POINTS + 100) * each for mark, each in per_position.items()):
            raise too_many_points()


def _read_xml(file: TextFile, collector: ShapeCollector, beside: Collection[str] = ()) -> str:
    """`beside` names the other files of the archive that this one came from."""

    def reader_for(root: str) -> gpx.GpxReader | kml.KmlReader | rtz.RtzReader:
        match root:
            case "gpx":
                return gpx.GpxReader(collector)
            case "kml" | "Document" | "Folder" | "Placemark":
                return kml.KmlReader(collector, beside)
            case "route":
                return rtz.RtzReader(collector)
        raise other_kinds.unknown_xml(root)

    return read_xml(map(str.encode, file.chunks()), reader_for, "utf-8").kind
