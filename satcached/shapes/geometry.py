"""A file's shapes as GeoJSON geometries that are small enough for a job."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, Literal, NamedTuple

from satcached.geo.antimeridian import Line, cut_line, cut_polygon
from satcached.geo.envelopes import Thinned, thin
from satcached.geo.shapes import MAX_POSITIONS
from satcached.geo.track import Track

# The rest of a job's positions are left for the cuts at longitude 180.
MAX_KEPT_POSITIONS = MAX_POSITIONS * 9 // 10
MAX_SINGLE_GEOMETRIES = 1000  # More are written as Multi geometries, which take fewer bytes.


class Shape(NamedTuple):
    kind: Literal["Point", "LineString", "Polygon"]
    tracks: list[Track]  # With unwrapped longitudes. Only a polygon has several.


def to_geojson(
    shapes: Sequence[Shape], points: Track, width_m: float
) -> tuple[list[dict[str, Any]], float]:
    """Thins only if it must, to envelopes of `width_m`. Also returns any width that is over that.

    `points` is the track of the one shape of kind Point, which holds all the separate points.
    """
    tracks = [track for shape in shapes for track in shape.tracks]
    if sum(map(len, tracks)) > MAX_KEPT_POSITIONS:
        thinned, widest_m = thin(tracks, MAX_KEPT_POSITIONS, width_m, loose=points)
    else:
        thinned, widest_m = [Thinned(list(track), []) for track in tracks], 0
    kept = (each.kept for each in thinned)
    parts = [
        part for shape in shapes for part in _parts(shape.kind, [next(kept) for _ in shape.tracks])
    ]
    for each in thinned:
        for envelope in each.envelopes:
            parts += _parts("Polygon", [envelope])
    if len(parts) <= MAX_SINGLE_GEOMETRIES:
        return [{"type": kind, "coordinates": part} for kind, part in parts], widest_m
    by_kind: dict[str, list[object]] = {}
    for kind, part in parts:
        by_kind.setdefault(f"Multi{kind}", []).append(part)
    return [{"type": kind, "coordinates": many} for kind, many in by_kind.items()], widest_m


def _parts(kind: str, lines: list[Line]) -> Iterator[tuple[str, object]]:
    if kind == "Polygon":
        for polygon in cut_polygon(lines):
            yield kind, [list(map(list, ring)) for ring in polygon]
    elif kind == "LineString" and len(lines[0]) > 1:
        for line in cut_line(lines[0]):
            yield kind, list(map(list, line))
    else:
        for lon, lat in lines[0]:
            yield "Point", [math.remainder(lon, 360), lat]
