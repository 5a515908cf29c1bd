"""The shapes of an ESRI shapefile. Only its .shp and .prj are needed."""

import io
import itertools
import struct
import warnings
from array import array
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from satcached.base.errors import Invalid
from satcached.shapes.collector import ShapeCollector
from satcached.shapes.gis import features
from satcached.shapes.gis.features import Geometry
from satcached.shapes.gis.projections import from_degrees, to_wgs84

_HEADER_BYTES = 100
_DAMAGED = "The shapefile is damaged or cut off."


def read(shp: bytes, prj: str | None, collector: ShapeCollector) -> str:
    if prj and prj.strip():
        project = to_wgs84(prj)
    else:
        project = from_degrees
        collector.warn(
            "The shapefile has no .prj file, so its positions were taken as WGS84 degrees."
        )
    for geometry in _geometries(shp):
        features.add(geometry, project, collector)
    return "Shapefile"


def _geometries(shp: bytes) -> Iterator[Geometry]:
    import shapefile as pyshp

    if len(shp) < _HEADER_BYTES or struct.unpack_from(">i", shp, 24)[0] * 2 > len(shp):
        raise Invalid(_DAMAGED)
    try:
        with warnings.catch_warnings(action="ignore"):
            reader = pyshp.ShpReader(io.BytesIO(shp), strict=True)
        # pyshp's own walk through the records is cached for ever, and the whole file with it.
        offset = _HEADER_BYTES
        while offset < len(shp):
            length = struct.unpack_from(">i", shp, offset + 4)[0] * 2
            yield _geometry(reader.shape(0, offset, length))
            offset += 8 + length
    except (
        pyshp.ShapefileException,
        struct.error,
        ArithmeticError,
        LookupError,
        ValueError,
    ):
        raise Invalid(_DAMAGED) from None


def _geometry(shape: Any) -> Geometry:
    import shapefile as pyshp

    name = shape.shapeTypeName
    if name == "NULL" or "POINT" in name:
        return Geometry("MULTIPOINT", _values(shape.points))
    if name == "MULTIPATCH":
        raise Invalid(
            "The shapefile holds 3D surfaces (MultiPatch). "
            "Convert it: ogr2ogr -nlt MULTIPOLYGON new.shp FILE"
        )
    starts = [*shape.parts, len(shape.points)]
    if starts[0] != 0 or starts != sorted(starts):
        raise Invalid(_DAMAGED)
    parts = [shape.points[start:end] for start, end in itertools.pairwise(starts) if start < end]
    if "LINE" in name:
        return Geometry("MULTILINESTRING", parts=_lines(parts))
    try:
        polygons = pyshp.organize_polygon_rings(parts) if len(parts) > 1 else [parts]
    except pyshp.RingSamplingError:
        polygons = [[ring] for ring in parts]  # Holes that cannot be placed are filled.
    return Geometry("MULTIPOLYGON", parts=[Geometry("POLYGON", parts=_lines(p)) for p in polygons])


def _lines(parts: Iterable[Sequence[Sequence[float]]]) -> list[Geometry]:
    return [Geometry("LINESTRING", _values(part)) for part in parts]


def _values(points: Iterable[Sequence[float]]) -> "array[float]":
    return array("d", (value for point in points for value in point[:2]))
