"""Collects a file's shapes, each apart from the others, and what there is to say about them."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Literal, NamedTuple

from satcached.base import text
from satcached.base.errors import Invalid, TooLarge
from satcached.geo.antimeridian import Line, cut_line, cut_polygon, unwrapped_ring
from satcached.geo.envelopes import Thinned, thin
from satcached.geo.legs import (
    BEND_M_PER_SQUARE_DEGREE,
    destination,
    great_circle,
    positions_between,
    rhumb_line,
)
from satcached.geo.shapes import MAX_POSITIONS
from satcached.geo.tile import EQUATOR_M, LonLat
from satcached.geo.track import Position, Track

MAX_FILE_BYTES = 256_000_000
MAX_POINTS = 4_000_000
MAX_PATHS = 50_000
MAX_WARNINGS = 20
MAX_WARNING_LENGTH = 400
MAX_RADIUS_M = 5_000_000
CIRCLE_SIDES = 48
SMALL_CIRCLE_M = 20_000

# How far a drawn leg may lie from the true one. A corridor's own margin holds this share of it.
LEG_TOLERANCE_M = 0.1
LEG_TOLERANCE_OF_BUFFER = 0.001
# Great-circle legs with no more positions than this between them are drawn as one line.
MAX_JOINED_POSITIONS = 100

# How wide the envelopes of a thinned track may be: a share of the job's corridor, within a limit.
ENVELOPE_OF_CORRIDOR = 0.04
WIDEST_ENVELOPE_M = 50
ENVELOPE_FOR_ANY_JOB_M = 6

Legs = Literal["both", "rhumb", "great-circle", "straight"]

_DECIMAL = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][+-]?[0-9]{1,3})?")

# The rest of a job's positions are left for the cuts at longitude 180.
MAX_KEPT_POSITIONS = MAX_POSITIONS * 9 // 10
MAX_SINGLE_GEOMETRIES = 1000  # More are written as Multi geometries, which take fewer bytes.


class Shape(NamedTuple):
    kind: Literal["Point", "LineString", "Polygon"]
    tracks: list[Track]  # With unwrapped longitudes. Only a polygon has several.


def number(value: object, where: str) -> float:
    """A JSON number, or one written with a decimal point or comma."""
    written = str(value).strip().replace("\N{MINUS SIGN}", "-")
    if not _DECIMAL.fullmatch(written[:100]) or len(written) > 100:
        raise Invalid(f"{where}: {written[:40]!r} is not a number.")
    return float(written.replace(",", "."))


def position(lat: object, lon: object, where: str) -> LonLat:
    point = LonLat(number(lon, where), number(lat, where))
    if abs(point.lat) > 90 or abs(point.lon) > 180:
        raise Invalid(
            f"{where}: latitude {point.lat:g}, longitude {point.lon:g} is not on Earth; "
            "they must be WGS84 degrees, and may be swapped."
        )
    return point


def quick_position(lat: str, lon: str, tag: str) -> Position:
    """As `position`, for XML with a million of them. Longitudes may run on to ±360."""
    try:
        x, y = float(lon), float(lat)
    except ValueError:
        x, y = number(lon, f"<{tag}>"), number(lat, f"<{tag}>")
    return (x, y) if -360 <= x <= 360 and -90 <= y <= 90 else position(lat, lon, f"<{tag}>")


class ShapeCollector:
    """A label is a singular noun, counted for the summary. With None, a shape is not counted.

    With a job's `max_zoom` and `buffer_m`, shapes are drawn only as finely as that job needs.
    """

    def __init__(self, max_zoom: int | None = None, buffer_m: float = 0) -> None:
        self.warnings: list[str] = []
        self._max_zoom, self._buffer_m = max_zoom, buffer_m
        self._leg_tolerance_m = max(LEG_TOLERANCE_M, buffer_m * LEG_TOLERANCE_OF_BUFFER)
        self._shapes: list[Shape] = []
        self._points = Track()
        self._positions = self._paths = 0
        self._counts: Counter[str] = Counter()
        self._lengths_m: dict[str, float] = {}

    @property
    def is_empty(self) -> bool:
        return not self._shapes

    @property
    def summary(self) -> str:
        """Such as "1 route of 14 km, 2 fences"."""
        parts = []
        for label, count in self._counts.items():
            length = f" of {_distance(m)}" if (m := self._lengths_m.get(label)) else ""
            parts.append(f"{count:,} {label if count == 1 else _plural(label)}{length}")
        return ", ".join(parts)

    @property
    def geometries(self) -> list[dict[str, Any]]:
        """As GeoJSON. A large file takes seconds, so ask once."""
        if self.is_empty:
            return []
        width_m = self._envelope_width_m()
        geometries, widest_m = to_geojson(self._shapes, self._points, width_m)
        if widest_m > max(2 * width_m, WIDEST_ENVELOPE_M):
            self.warn(
                "The file has too much detail for one job, so the cover is in places up to "
                f"{_distance(widest_m)} wider than its shapes. No tile is lost. Split the file "
                "to fetch fewer tiles."
            )
        return geometries

    def warn(self, warning: str) -> None:
        warning = text.one_line(warning[:MAX_WARNING_LENGTH])
        if warning in self.warnings or len(self.warnings) == MAX_WARNINGS:
            return
        is_last = len(self.warnings) == MAX_WARNINGS - 1
        self.warnings.append(
            "There are more warnings, which are not shown." if is_last else warning
        )

    def add_point(self, point: Position, *, label: str | None = "point") -> None:
        if not self._points:
            self._shapes.append(Shape("Point", [self._points]))
        self._points.append(*point)
        self._count(label, 1)

    def add_line(
        self,
        points: Iterable[Position],
        *,
        label: str | None = "route",
        legs: Legs | list[Legs] = "both",
    ) -> None:
        """Legs take the short way round the globe, except "straight" ones, which are GeoJSON's.

        A list gives the kind of each leg, not counting legs of no length.
        """
        line, great_circles = self._follow(points, legs)
        if len(line) == 1:
            self.add_point(line[0], label=label and "point")
        elif line:
            self._add(Shape("LineString", [line]), label)
            if label:
                self._lengths_m[label] = self._lengths_m.get(label, 0) + line.length_m()
        for other in great_circles:
            self._add(Shape("LineString", [other]), None)

    def add_polygon(
        self,
        outline: Iterable[Position],
        *holes: Iterable[Position],
        label: str | None = "area",
        short_edges: bool = True,
    ) -> None:
        """Edges are straight in degrees. Without `short_edges`, none crosses longitude 180."""
        rings = [Track(ring) for ring in (outline, *holes)]
        if not _has_three_corners(rings[0]):
            self.add_line(rings[0], label=label, legs="both" if short_edges else "straight")
            return
        rings = [ring for ring in rings if _has_three_corners(ring)]
        for ring in rings:
            if ring[0] != ring[-1]:
                ring.append(*ring[0])
        if short_edges:
            rings = [unwrapped_ring(ring) for ring in rings]
            middle = (min(rings[0].lons) + max(rings[0].lons)) / 2
            for index, hole in enumerate(rings[1:], 1):
                if shift := 360 * round((middle - hole.lons[0]) / 360):
                    rings[index] = Track((lon + shift, lat) for lon, lat in hole)
        self._add(Shape("Polygon", rings), label)

    def add_circle(self, centre: LonLat, radius_m: float, *, label: str | None = "circle") -> None:
        """As a polygon that holds the whole circle."""
        if not abs(radius_m) <= MAX_RADIUS_M:
            raise Invalid(f"A circle's radius of {radius_m:g} m is over {_distance(MAX_RADIUS_M)}.")
        # The sides of a large circle, or of one near a pole, are bent by the map.
        is_flat = abs(radius_m) < SMALL_CIRCLE_M and abs(centre.lat) < 80
        sides = CIRCLE_SIDES if is_flat else 8 * CIRCLE_SIDES
        reach = abs(radius_m) / math.cos(1.1 * math.pi / CIRCLE_SIDES)
        corners = (destination(centre, math.tau * side / sides, reach) for side in range(sides))
        self.add_polygon(corners, label=label)

    def _follow(
        self, points: Iterable[Position], legs: Legs | list[Legs]
    ) -> tuple[Track, list[Track]]:
        """The line and, for "both", the great circles where they part from it."""
        line = Track()
        others: list[Track] = []
        lons, lats = line.lons, line.lats
        short = math.inf if legs == "straight" else self._leg_tolerance_m / BEND_M_PER_SQUARE_DEGREE
        shift = last_lon = last_lat = 0.0
        room, joined_at, in_others, leg = MAX_POINTS - self._positions, 0, 0, 0
        for lon, lat in points:
            lon += shift
            if lons:
                east, north = abs(lon - last_lon), abs(lat - last_lat)
                if east > 180 and legs != "straight":
                    turns = 360 * round((last_lon - lon) / 360)
                    shift, lon = shift + turns, lon + turns
                    east = abs(lon - last_lon)
                if east * (east + 2 * north) > short:
                    a, b, start = LonLat(last_lon, last_lat), LonLat(lon, lat), len(lons) - 1
                    kind = legs if isinstance(legs, str) else legs[min(leg, len(legs) - 1)]
                    curve = great_circle if kind == "great-circle" else rhumb_line
                    line.extend(positions_between(a, b, curve(a, b), self._leg_tolerance_m))
                    if kind == "both" and (
                        bend := positions_between(a, b, great_circle(a, b), self._leg_tolerance_m)
                    ):
                        if not others or start - joined_at > MAX_JOINED_POSITIONS:
                            others.append(Track())
                            joined_at = start - 1
                        others[-1].extend([*line.part(joined_at + 1, start + 1), *bend, b])
                        joined_at, in_others = len(lons), in_others + len(bend)
                elif not (east or north):
                    continue
                leg += 1
                if len(lons) + in_others >= room:
                    raise too_many_points()
            lons.append(last_lon := lon)
            lats.append(last_lat := lat)
        return line, others

    def _add(self, shape: Shape, label: str | None) -> None:
        self._shapes.append(shape)
        self._paths += len(shape.tracks)
        if self._paths > MAX_PATHS:
            raise too_many_paths()
        self._count(label, sum(map(len, shape.tracks)))

    def _count(self, label: str | None, positions: int) -> None:
        self._positions += positions
        if self._positions > MAX_POINTS:
            raise too_many_points()
        if label:
            self._counts[label] += 1

    def _envelope_width_m(self) -> float:
        if self._max_zoom is None:
            return ENVELOPE_FOR_ANY_JOB_M
        lat = self._shapes[0].tracks[0].lats[0]
        tile_m = EQUATOR_M * math.cos(math.radians(lat)) / (1 << self._max_zoom)
        return min(WIDEST_ENVELOPE_M, ENVELOPE_OF_CORRIDOR * (tile_m + 2 * self._buffer_m))


def _has_three_corners(ring: Track) -> bool:
    corners = set()
    for corner in ring:
        corners.add(corner)
        if len(corners) == 3:
            return True
    return False


def _plural(noun: str) -> str:
    if re.search(r"[^aeiou]y$", noun):
        return noun[:-1] + "ies"
    return noun + ("es" if noun.endswith(("s", "x", "ch", "sh")) else "s")


def _distance(metres: float) -> str:
    if metres < 999.5:
        return f"{metres:.0f} m"
    return f"{metres / 1000:.1f} km" if metres < 9950 else f"{metres / 1000:,.0f} km"


def too_many_points() -> TooLarge:
    return TooLarge(f"The file has over {MAX_POINTS:,} positions. Split it, or simplify it.")


def too_many_paths() -> TooLarge:
    return TooLarge(f"The file has over {MAX_PATHS:,} lines and outlines. Split it.")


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
