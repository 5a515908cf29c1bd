"""A file as the lines that a vehicle travels: in order, and each one once.

A job's shapes will not do. They hold every branch of a mission, both ways to sail a long leg, and
envelopes in place of a long track.
"""

import io
from collections.abc import Iterable
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

from satcached.base.errors import Invalid, TooLarge
from satcached.config.units import format_size
from satcached.geo import legs as geodesy
from satcached.geo.antimeridian import cut_line
from satcached.geo.shapes import AreaError
from satcached.geo.thinning import thinned
from satcached.geo.tile import LonLat
from satcached.geo.track import Position, Track
from satcached.shapes.collector import Legs, ShapeCollector
from satcached.shapes.reading import MAX_FILE_BYTES, MAX_PIPED_BYTES, FileReader, prj_beside

TOLERANCE_M = 2
NOTABLE_BEND_M = 200
# These begin at home or, if they state none, at the position that stands for it.
MISSIONS = ("QGroundControl plan", "QGC WPL")


class Travel(NamedTuple):
    format: str
    geometry: dict[str, Any]
    home: LonLat | None
    warnings: list[str]


def read_travel(path: Path) -> Travel:
    """Raises Invalid."""
    collector = _TravelSketch()
    with path.open("rb") as opened:
        limit = MAX_FILE_BYTES if opened.seekable() else MAX_PIPED_BYTES
        file = opened if opened.seekable() else io.BytesIO(opened.read(limit + 1))
        if (size := file.seek(0, io.SEEK_END)) > limit:
            raise TooLarge(f"The file is over {format_size(limit)}.")
        try:
            reader = FileReader(collector, "route", limit)
            kind = reader.read(file, size, str(path), prj=prj_beside(path))
        except AreaError as error:
            raise Invalid(str(error)) from None
    lines = collector.travelled()
    if not lines:
        problem = f"This {kind} file holds no route: that needs two different positions."
        raise Invalid(" ".join([problem, *collector.warnings]))
    is_mission = any(name in kind for name in MISSIONS) and "route" in collector.lines
    if None in collector.lines:
        collector.warn(
            "Only the main line is followed, once through. `satcached prefetch` also covers "
            "jumps, curves, further flights and other branches."
        )
    paths = (thinned(tuple(LonLat(*point) for point in line), TOLERANCE_M) for line in lines)
    coordinates = [part for path in paths for part in cut_line(list(path))]
    home = LonLat(*coordinates[0][0]) if is_mission else collector.takeoff
    geometry = {"type": "MultiLineString", "coordinates": coordinates}
    return Travel(kind, geometry, home, collector.warnings)


class _TravelSketch(ShapeCollector):
    def __init__(self) -> None:
        super().__init__()
        self.lines: dict[str | None, list[Track]] = {}  # by label
        self.takeoff: LonLat | None = None
        self._marks, self._outlines = Track(), list[Track]()

    def add_point(self, point: Position, *, label: str | None = "point") -> None:
        super().add_point(point, label=label)
        if label == "takeoff point":
            self.takeoff = LonLat(*point)
        elif label:
            self._marks.append(*point)

    def add_line(
        self,
        points: Iterable[Position],
        *,
        label: str | None = "route",
        legs: Legs | list[Legs] = "both",
    ) -> None:
        given, count = Track(points), len(self._shapes)
        super().add_line(given, label=label, legs=legs)
        added = [shape.tracks[0] for shape in self._shapes[count:] if shape.kind == "LineString"]
        if added:
            self.lines.setdefault(label, []).append(added[0])
        if label and len(added) > 1 and any(map(_bends, pairwise(given))):
            self.warn(
                "A long leg is followed as a rhumb line. If you take the great circle, "
                "add waypoints along it."
            )

    def add_polygon(
        self,
        outline: Iterable[Position],
        *holes: Iterable[Position],
        label: str | None = "area",
        short_edges: bool = True,
    ) -> None:
        count = len(self._shapes)
        super().add_polygon(outline, *holes, label=label, short_edges=short_edges)
        if label:
            self._outlines += [s.tracks[0] for s in self._shapes[count:] if s.kind == "Polygon"]

    def travelled(self) -> list[Track]:
        """Routes; with none, other lines; with none, the points in order; with none, outlines."""
        labels = [label for label in self.lines if label]
        if labels:
            chosen = "route" if "route" in labels else labels[0]
            for other in labels:
                if other != chosen:
                    self.warn(f"The file's {chosen} is followed, and its {other} is left out.")
            lines = list({tuple(line): line for line in self.lines[chosen]}.values())
            if len(lines) > 1:
                self.warn(f"The file has {len(lines):,} lines. They are followed in its order.")
            return lines
        if len(set(self._marks)) > 1:
            self.warn("The file has no line, so its points are joined in their order.")
            return [self._follow(self._marks, "rhumb")[0]]
        if self._outlines:
            self.warn(
                "The file has no line, so the outline of its area is followed. "
                "For the inside, use `satcached prefetch`."
            )
        return self._outlines


def _bends(leg: tuple[Position, Position]) -> bool:
    a, b = (LonLat(*end) for end in leg)
    b = LonLat(a.lon + (b.lon - a.lon + 180) % 360 - 180, b.lat)
    middles = geodesy.rhumb_line(a, b)(0.5), geodesy.great_circle(a, b)(0.5)
    return geodesy.distance_m(*middles) > NOTABLE_BEND_M
