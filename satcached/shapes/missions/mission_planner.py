"""Mission Planner's polygons (.poly), fences (.fen) and rally points (.ral): latitude first."""

import re

from satcached.base.errors import Invalid
from satcached.geo.tile import LonLat
from satcached.shapes.collector import ShapeCollector, position

_HEADER = re.compile(r"\W*#\s*saved\s+by\s+(Mission|APM)\s*Planner", re.IGNORECASE)
_RALLY_ROW = re.compile(r'^"?RALLY"?[\s,;"]+[-+]?\d+[.,]\d', re.MULTILINE)
# MAVProxy writes the same files with no header. An Osmosis .poly begins with a name instead.
_BARE_ROW = re.compile(r"(\s*#.*\n)*\s*(#.*|[-+]?\d[\d.,]*[\s,;]+[-+]?\d.*)$", re.MULTILINE)


def recognises(start: str, name: str | None) -> bool:
    if _HEADER.match(start) or _RALLY_ROW.match(start):
        return True
    return _suffix(name) in ("poly", "fen", "ral") and bool(_BARE_ROW.match(start))


def read(source: str, name: str | None, collector: ShapeCollector) -> str:
    corners: list[LonLat] = []
    rally_points: list[LonLat] = []
    for count, line in enumerate(source.split("\n"), 1):
        line = line.replace('"', "").partition("#")[0].strip().strip(",;")
        if not line or line.startswith("sep="):
            continue
        cells = re.split(r",?[\s;]+" if re.search(r"[\s;]", line) else ",", line)
        is_rally = cells[0].upper() == "RALLY"
        if len(cells) < 2 + is_rally:
            raise Invalid(f"line {count}: a row needs a latitude and a longitude.")
        point = position(cells[is_rally], cells[is_rally + 1], f"line {count}")
        (rally_points if is_rally or _suffix(name) == "ral" else corners).append(point)
    for point in rally_points:
        collector.add_point(point, label="rally point")
    if not corners:
        return "Mission Planner rally points"
    # A fence's first row is its return point, so its ring closes on the second row.
    if len(corners) > 3 and corners[0] != corners[-1] == corners[1]:
        collector.add_point(corners[0], label="return point")
        collector.add_polygon(corners[1:], label="fence")
        return "Mission Planner fence"
    if _suffix(name) == "fen":  # not closed, so the first row may be either
        collector.add_polygon(corners[1:], label=None)
        collector.add_polygon(corners, label="fence")
        return "Mission Planner fence"
    collector.add_polygon(corners)
    return "Mission Planner polygon"


def _suffix(name: str | None) -> str:
    return (name or "").lower().rpartition(".")[2]
