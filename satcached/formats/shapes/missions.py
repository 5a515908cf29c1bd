"""Autopilot missions: QGroundControl plans, and QGC WPL waypoint and fence lists."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from satcached.errors import Invalid
from satcached.formats.shapes.sketch import Sketch, number, position
from satcached.geo.tile import LonLat

# MAVLink's numbers. Other commands put other things, or nothing, where a position would be.
_FLY_TO = {16, 17, 18, 19, 21, 22, 23, 24, 31, 34, 82, 84, 85, 94, 192}
_FENCE_CORNER = {5001, 5002}
_FENCE_CIRCLE = {5003, 5004}
_RETURN_POINT = {5000, 5100}
_GLOBAL_FRAMES = {0, 3, 5, 6, 10, 11}
_LANDING_POINTS = ("loiterCoordinate", "landingApproachCoordinate", "landCoordinate")
_WPL_COLUMNS = 12


class _Item(NamedTuple):
    command: float
    frame: float
    first_parameter: float
    lat: object
    lon: object
    where: str

    def place(self) -> LonLat | None:
        """None for 0,0 and for no number at all, which both mean "where the vehicle is"."""
        if any(value is None or str(value).lower() == "nan" for value in (self.lat, self.lon)):
            return None
        if not (number(self.lat, self.where) or number(self.lon, self.where)):
            return None
        if self.frame not in _GLOBAL_FRAMES:
            raise Invalid(f"{self.where}: frame {self.frame:g} is not latitude and longitude.")
        return position(self.lat, self.lon, self.where)


def read_waypoints(source: str, sketch: Sketch) -> str:
    route: list[LonLat] = []
    fence: list[LonLat] = []
    last_command = None
    for item in _wpl_items(source):
        known = _FLY_TO | _FENCE_CORNER | _FENCE_CIRCLE | _RETURN_POINT
        if item.command not in known or (place := item.place()) is None:
            continue
        if fence and item.command != last_command:
            raise Invalid(f"{item.where}: the fence before it lacks some of its corners.")
        last_command = item.command
        if item.command in _FLY_TO:
            route.append(place)
        elif item.command in _FENCE_CIRCLE:
            sketch.add_circle(place, item.first_parameter)
        elif item.command in _RETURN_POINT:
            sketch.add_point(place)
        elif len(fence := [*fence, place]) >= item.first_parameter:
            sketch.add_polygon(fence)
            fence = []
    if fence:
        raise Invalid("The last fence lacks some of its corners; the file may be cut off.")
    sketch.add_line(route)
    return "QGC WPL"


def _wpl_items(source: str) -> Iterator[_Item]:
    for count, line in enumerate(source.split("\n"), 1):
        line = line.replace('"', "").strip().strip(",;")
        if not line or re.match(r"#|sep=|QGC", line, re.IGNORECASE):
            continue
        cells, where = re.split(r"[\s;]+", line), f"line {count}"
        if len(cells) < _WPL_COLUMNS - 1:
            cells = [cell.strip() for cell in line.split(",")]
        if len(cells) not in (_WPL_COLUMNS - 1, _WPL_COLUMNS):
            raise Invalid(f"{where}: a QGC WPL row has {_WPL_COLUMNS} columns.")
        first = 0 if cells[4].lower() == "nan" else number(cells[4], where)
        command, frame = number(cells[3], where), number(cells[2], where)
        yield _Item(command, frame, first, cells[8], cells[9], where)


def read_plan(plan: dict[str, Any], sketch: Sketch) -> str:
    try:
        mission, fences = plan.get("mission") or {}, plan.get("geoFence") or {}
        home = mission.get("plannedHomePosition") or [0, 0]
        route = [_Item(16, 0, 0, home[0], home[1], "the home position").place()]
        for count, item in enumerate(mission.get("items", []), 1):
            route += _plan_item(item, f"mission item {count}", sketch)
        sketch.add_line(filter(None, route))
        for fence in fences.get("polygons", [fences]):  # the first version had just one
            sketch.add_polygon(_path(fence.get("polygon", []), "a fence"))
        for circle in (fence["circle"] for fence in fences.get("circles", [])):
            (centre,) = _path([circle["center"]], "a fence")
            sketch.add_circle(centre, number(circle["radius"], "a fence"))
        for point in _path((plan.get("rallyPoints") or {}).get("points", []), "a rally point"):
            sketch.add_point(point)
    except (AttributeError, LookupError, TypeError) as error:
        raise Invalid(f"This plan is not as QGroundControl writes one ({error!r}).") from None
    return "QGroundControl plan"


def _plan_item(item: dict[str, Any], where: str, sketch: Sketch) -> list[LonLat | None]:
    """The places that the vehicle passes. A survey's own area is added as a shape."""
    if "command" in item:
        if item["command"] not in _FLY_TO:
            return []
        place = item.get("coordinate") or item["params"][4:6]
        frame = number(item.get("frame", 0), where)
        return [_Item(item["command"], frame, 0, place[0], place[1], where).place()]
    outline, line = (_path(item.get(name, []), where) for name in ("polygon", "polyline"))
    sketch.add_polygon(outline)
    sketch.add_line(line)
    nested = item.get("TransectStyleComplexItem", {}).get("Items", [])
    passed = [place for part in nested for place in _plan_item(part, where, sketch)]
    passed += _path([item[name] for name in _LANDING_POINTS if name in item], where)
    if not (passed or outline or line):
        raise Invalid(f"{where}: {item.get('complexItemType')!r} is a kind that cannot be read.")
    return passed or list(line or outline[:1])


def _path(pairs: list[Any], where: str) -> list[LonLat]:
    return [position(pair[0], pair[1], where) for pair in pairs]
