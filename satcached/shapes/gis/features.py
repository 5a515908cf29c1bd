"""The geometries of GIS files (WKT, shapefile, GeoPackage), and how they join a collector."""

import cmath
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from satcached.base.errors import Invalid
from satcached.geo.tile import LonLat
from satcached.shapes.collector import ShapeCollector
from satcached.shapes.gis.projections import Projection, from_degrees

MAX_DEPTH = 16

# By their numbers in well-known binary.
KINDS = {
    1: "POINT",
    2: "LINESTRING",
    3: "POLYGON",
    4: "MULTIPOINT",
    5: "MULTILINESTRING",
    6: "MULTIPOLYGON",
    7: "GEOMETRYCOLLECTION",
    8: "CIRCULARSTRING",
    9: "COMPOUNDCURVE",
    10: "CURVEPOLYGON",
    11: "MULTICURVE",
    12: "MULTISURFACE",
    15: "POLYHEDRALSURFACE",
    16: "TIN",
    17: "TRIANGLE",
}
LINES = ("LINESTRING", "CIRCULARSTRING", "COMPOUNDCURVE")
POLYGONS = ("POLYGON", "CURVEPOLYGON", "TRIANGLE")

_ARC_STEP = math.radians(2)
_MERCATOR_EDGE_M = 10_000
_MAX_EDGE_PIECES = 64


class Geometry(NamedTuple):
    """One GIS geometry: either `values`, which are x, y, x, y and so on, or `parts`."""

    kind: str
    values: Sequence[float] = ()
    parts: Sequence["Geometry"] = ()


def add(geometry: Geometry, project: Projection, collector: ShapeCollector) -> None:
    if geometry.kind in LINES:
        collector.add_line(project(point.real, point.imag) for point in _path(geometry))
    elif geometry.kind in POLYGONS:
        if rings := [_ring(part, project) for part in geometry.parts]:
            collector.add_polygon(*rings)
    else:
        for point in _path(geometry) if geometry.values else ():
            collector.add_point(project(point.real, point.imag))
        for part in geometry.parts:
            add(part, project, collector)


def _path(line: Geometry) -> Iterator[complex]:
    values = iter(line.values)
    points = map(complex, values, values)
    yield from _arcs(list(points)) if line.kind == "CIRCULARSTRING" else points
    for part in line.parts:
        yield from _path(part)


def _ring(ring: Geometry, project: Projection) -> list[LonLat]:
    """An edge is straight in the file's own plane, so a long one gets corners along it."""
    longest = 90 if project is from_degrees else _MERCATOR_EDGE_M
    corners = list(_path(ring))
    found = []
    for start, end in itertools.pairwise(corners + corners[:1]):
        found.append(project(start.real, start.imag))
        project(end.real, end.imag)  # Refuses a corner that is not on Earth, before it is used.
        pieces = min(_MAX_EDGE_PIECES, math.ceil(abs(end - start) / longest))
        for piece in range(1, pieces):
            point = start + (end - start) * piece / pieces
            found.append(project(point.real, point.imag))
    return found


def _arcs(points: list[complex]) -> Iterator[complex]:
    if points and (
        len(points) % 2 == 0 or not all(abs(p.real) + abs(p.imag) < 1e9 for p in points)
    ):
        raise Invalid("A CIRCULARSTRING needs an odd number of positions, all on Earth.")
    yield from points[:1]
    for start, middle, end in zip(points[::2], points[1::2], points[2::2], strict=False):
        yield from _arc(start, middle, end)
        yield end


def _arc(start: complex, middle: complex, end: complex) -> Iterable[complex]:
    """The positions between the ends of the arc through three points."""
    to_middle, to_end = middle - start, end - start
    turn = (to_middle.conjugate() * to_end).imag
    if start == end:
        centre, sweep = start + to_middle / 2, math.tau
    elif abs(turn) <= 1e-9 * abs(to_middle) * abs(to_end):
        return [middle]
    else:
        centre = start + (abs(to_middle) ** 2 * to_end - abs(to_end) ** 2 * to_middle) / (2j * turn)
        sweep = (cmath.phase(end - centre) - cmath.phase(start - centre)) % math.tau
        sweep -= math.tau * (turn < 0)
    steps = max(2, math.ceil(abs(sweep) / _ARC_STEP))
    return (centre + (start - centre) * cmath.rect(1, sweep * n / steps) for n in range(1, steps))
