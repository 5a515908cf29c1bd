"""The features of a GeoPackage: every layer, each in its own coordinate system."""

import contextlib
import itertools
import math
import sqlite3
import struct
import sys
from array import array
from collections.abc import Iterator

from satcached.base.errors import Invalid
from satcached.media import offline_packs
from satcached.shapes.collector import ShapeCollector
from satcached.shapes.gis import features
from satcached.shapes.gis.features import Geometry
from satcached.shapes.gis.projections import Projection, from_degrees, to_wgs84

# A layer may be a view, and a view may never end. Both limits are per byte of the file.
_MAX_SQL_STEPS = 20
_MAX_GEOMETRY_BYTES = 4

_ENVELOPE_BYTES = (0, 32, 48, 48, 64)
_LAYERS = """
    SELECT table_name, column_name, srs_id, organization, organization_coordsys_id, definition
    FROM gpkg_geometry_columns LEFT JOIN gpkg_spatial_ref_sys USING (srs_id) LIMIT 10000
"""


def read(data: bytes, collector: ShapeCollector) -> str:
    try:
        with contextlib.closing(_open(data)) as db:
            allowed = len(data) * _MAX_GEOMETRY_BYTES
            for blob, project in _blobs(db, collector):
                if (allowed := allowed - len(blob)) < 0:
                    raise Invalid("The GeoPackage's views repeat its features too often.")
                features.add(_geometry(blob), project, collector)
    except (sqlite3.Error, struct.error, LookupError, ValueError, MemoryError):
        raise Invalid("The GeoPackage is damaged or cut off.") from None
    if data[18] == 2:
        collector.warn(
            "The GeoPackage may still be open in another program, with its last edits in a -wal "
            "file that was not read. If so, close it there and try again."
        )
    return "GeoPackage"


def _open(data: bytes) -> sqlite3.Connection:
    db = sqlite3.connect(":memory:")
    # SQLite cannot open a copy in memory whose header says WAL.
    db.deserialize(data[:18] + b"\1\1" + data[20:] if data[18:19] == b"\2" else data)
    db.text_factory = lambda raw: raw.decode(errors="replace")
    db.setlimit(sqlite3.SQLITE_LIMIT_LENGTH, min(len(data), 1_000_000_000))
    thousands = itertools.count()
    db.set_progress_handler(lambda: next(thousands) * 1000 > len(data) * _MAX_SQL_STEPS, 1000)
    db.execute("PRAGMA trusted_schema = OFF")
    return db


def _blobs(db: sqlite3.Connection, collector: ShapeCollector) -> Iterator[tuple[bytes, Projection]]:
    listed = db.execute("SELECT 1 FROM sqlite_master WHERE name = 'gpkg_geometry_columns'")
    layers = db.execute(_LAYERS).fetchall() if listed.fetchone() else []
    if not layers:
        offline_packs.refuse_database(db)
        raise Invalid(
            "This database has no GeoPackage features. If it holds tiles, use satcached import."
        )
    for table, column, srs_id, authority, code, definition in layers:
        project = None
        query = f"SELECT layer.{_quoted(column)} FROM {_quoted(table)} AS layer"
        for (blob,) in db.execute(query):
            if blob is None:
                continue
            if not isinstance(blob, bytes):
                raise ValueError("not a geometry")
            project = project or _projection(
                srs_id, f"{authority}:{code}", str(definition), collector
            )
            yield blob, project


def _projection(
    srs_id: object, name: str, definition: str, collector: ShapeCollector
) -> Projection:
    # The standard keeps 0 and -1 for an undefined system, and GDAL uses 99999.
    if srs_id in (0, -1) or (srs_id == 99999 and "undefined" in definition.lower()):
        collector.warn("A layer names no coordinate system, so it was taken as WGS84 degrees.")
        return from_degrees
    try:
        return to_wgs84(name)
    except Invalid:
        return to_wgs84(definition if "[" in definition else name)


def _quoted(name: object) -> str:
    return '"' + str(name).replace('"', '""') + '"'


def _geometry(blob: bytes) -> Geometry:
    if blob[:2] != b"GP":
        raise ValueError("not a geometry")
    return _read_binary(blob, 8 + _ENVELOPE_BYTES[blob[3] >> 1 & 7], 0)[0]


def _read_binary(blob: bytes, at: int, depth: int) -> tuple[Geometry, int]:
    """The well-known binary at `at`, and where it ends."""
    if depth > features.MAX_DEPTH:
        raise ValueError("nested too deeply")
    order = "><"[blob[at]]
    (code,) = struct.unpack_from(order + "I", blob, at + 1)
    # Z and M are marked by thousands, or in older files by the two highest bits.
    extras, number = divmod(code & 0x3FFFFFFF, 1000)
    kind, size = features.KINDS[number], (2, 3, 3, 4)[extras] + (code >> 30).bit_count()
    if kind == "POINT":
        x, y = struct.unpack_from(order + "2d", blob, at + 5)
        return Geometry(kind, () if math.isnan(x) and math.isnan(y) else (x, y)), at + 5 + 8 * size
    if kind in ("LINESTRING", "CIRCULARSTRING"):
        return _read_line(kind, blob, at + 5, order, size)
    (count,) = struct.unpack_from(order + "I", blob, at + 5)
    parts, at = [], at + 9
    for _ in range(count):
        if kind in ("POLYGON", "TRIANGLE"):
            part, at = _read_line("LINESTRING", blob, at, order, size)
        else:
            part, at = _read_binary(blob, at, depth + 1)
        parts.append(part)
    return Geometry(kind, parts=parts), at


def _read_line(kind: str, blob: bytes, at: int, order: str, size: int) -> tuple[Geometry, int]:
    end = at + 4 + 8 * size * struct.unpack_from(order + "I", blob, at)[0]
    if end > len(blob):
        raise ValueError("cut off")
    values = array("d", blob[at + 4 : end])
    if (order == "<") != (sys.byteorder == "little"):
        values.byteswap()
    for step in range(size, 2, -1):
        del values[step - 1 :: step]
    return Geometry(kind, values), end
