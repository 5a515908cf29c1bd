"""Well-known text, and PostGIS's form of it that begins with SRID=."""

import re
from array import array
from collections.abc import Iterator

from satcached.base.errors import Invalid
from satcached.shapes.collector import ShapeCollector
from satcached.shapes.gis import features
from satcached.shapes.gis.features import Geometry
from satcached.shapes.gis.projections import Projection, from_degrees, to_wgs84

_TAG = rf"({'|'.join(features.KINDS.values())}|LINEARRING)\s*(?:ZM|Z|M)?\s*(?=\(|EMPTY)"
_SRID = r"SRID\s*=\s*([0-9]{1,6})\s*;\s*"
_START = re.compile(
    rf"\s*(?:#.*\n\s*)*[\"']?(?:{_SRID})?(?:{_TAG}\(\s*)*{_TAG}(?:EMPTY|[(\s]+(?:[-+.0-9]|EMPTY))",
    re.I,
)
_PREFIX = re.compile(rf"(?:{_SRID})?", re.I)
_KIND = re.compile(rf"\s*(?:{_TAG})?", re.I)
_OPEN = re.compile(r"(EMPTY)|\(\s*", re.I)
_NEXT = re.compile(r"\s*([,)])")
_BETWEEN = re.compile(r"(?:[\s,;\"']+|#.*)*+")
_NUMBER = r"[-+]?(?:[0-9]+\.?[0-9]*+|\.[0-9]+)(?:E[-+]?[0-9]+)?"
_POSITION = re.compile(
    rf"\s*({_NUMBER})\s+({_NUMBER})(?:\s+(?:{_NUMBER}|NAN)){{0,2}}\s*([,)])", re.I
)

# What a part is when it does not say.
_PARTS = {
    "MULTIPOINT": "POINT",
    "MULTIPOLYGON": "POLYGON",
    "MULTISURFACE": "POLYGON",
    "POLYHEDRALSURFACE": "POLYGON",
    "TIN": "POLYGON",
    "GEOMETRYCOLLECTION": "",
}
_HOLD_POSITIONS = ("POINT", "MULTIPOINT", "LINESTRING", "CIRCULARSTRING")


def recognises(start: str) -> bool:
    """A table's title such as "Point (name)" is not WKT."""
    return _START.match(start) is not None


def read(source: str, collector: ShapeCollector) -> str:
    for geometry, project in geometries(source):
        features.add(geometry, project, collector)
    return "WKT"


def geometries(source: str) -> Iterator[tuple[Geometry, Projection]]:
    parser = _Parser(source)
    while parser.take(_BETWEEN).end() < len(source):
        srid = parser.take(_PREFIX)[1]
        project = to_wgs84(f"EPSG:{srid}") if srid and int(srid) else from_degrees
        yield parser.geometry("", 0), project


class _Parser:
    def __init__(self, source: str) -> None:
        self._source = source
        self._at = 0

    def take(self, pattern: re.Pattern[str]) -> re.Match[str]:
        if (match := pattern.match(self._source, self._at)) is None:
            raise self._broken()
        self._at = match.end()
        return match

    def geometry(self, kind: str, depth: int) -> Geometry:
        kind = (self.take(_KIND)[1] or kind).upper().replace("LINEARRING", "LINESTRING")
        if not kind or depth > features.MAX_DEPTH:
            raise self._broken()
        if self.take(_OPEN)[1]:
            return Geometry(kind)
        if kind in _HOLD_POSITIONS and (
            kind != "MULTIPOINT" or _POSITION.match(self._source, self._at)
        ):
            return Geometry(kind, self._values())
        parts = [self.geometry(_PARTS.get(kind, "LINESTRING"), depth + 1)]
        while self.take(_NEXT)[1] == ",":
            parts.append(self.geometry(_PARTS.get(kind, "LINESTRING"), depth + 1))
        return Geometry(kind, parts=parts)

    def _values(self) -> "array[float]":
        values, after = array("d"), ","
        while after == ",":
            x, y, after = self.take(_POSITION).groups()
            values.extend((float(x), float(y)))
        return values

    def _broken(self) -> Invalid:
        if rest := self._source[self._at : self._at + 30].strip():
            return Invalid(f"The WKT is broken at character {self._at + 1:,}: {rest!r}.")
        return Invalid("The WKT is cut off.")
