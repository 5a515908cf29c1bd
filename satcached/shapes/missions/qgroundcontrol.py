"""Autopilot missions: QGroundControl plans, and QGC WPL waypoint, fence and rally lists."""

import re
from collections.abc import Iterator
from typing import Any

from satcached.base.errors import Invalid
from satcached.geo.tile import LonLat
from satcached.shapes.collector import ShapeCollector, number, position
from satcached.shapes.missions import curves, flight
from satcached.shapes.missions import mission_items as mav
from satcached.shapes.missions.mission_items import MissionItem, parameter

_WPL_COLUMNS = 12
# MAV_TYPE: multicopters, helicopters, rovers, boats and submarines.
_HOVERING_VEHICLES = {2, 3, 4, 10, 11, 12, 13, 14, 15, 29, 35, 43}
_KNOWN_PATTERNS = {"survey", "corridorscan", "structurescan"}


def read_waypoints(source: str, collector: ShapeCollector) -> str:
    items = list(_wpl_items(source))
    if items and items[0].command == 0:  # some logs leave home's command unset
        items[0] = items[0]._replace(command=mav.WAYPOINT)
    # ArduPilot keeps home in row 0. Version 120, and a list that begins otherwise, have none.
    has_home = items and items[0].command == mav.WAYPOINT and items[0].jump_id == 0
    has_home = has_home and not re.search(r"WPL\W+120", source[:100], re.IGNORECASE)
    _draw(flight.Mission(items, items[0].place() if has_home else None), collector)
    return "QGC WPL"


def _wpl_items(source: str) -> Iterator[MissionItem]:
    for count, line in enumerate(source.split("\n"), 1):
        line = line.replace('"', "").partition("#")[0].strip().strip(",;")
        if not line or re.match(r"sep=|QGC", line, re.IGNORECASE):
            continue
        cells, where = re.split(r"[\s;]+", line), f"line {count}"
        if len(cells) < _WPL_COLUMNS - 1 or cells[0].endswith(","):
            cells = [cell.strip() for cell in line.split(",")]
        if len(cells) not in (_WPL_COLUMNS - 1, _WPL_COLUMNS):
            raise Invalid(f"{where}: a QGC WPL row has {_WPL_COLUMNS} columns.")
        yield _item(cells[3], cells[2], cells[4:10], cells[0], where)


def _item(
    command: object, frame: object, values: list[Any], jump_id: object, where: str
) -> MissionItem:
    *parameters, x, y = (parameter(value, where) for value in values)
    name = None if jump_id is None else number(jump_id, where)
    return MissionItem(
        number(command, where), where, tuple(parameters), x, y, parameter(frame, where), name
    )


def _draw(mission: flight.Mission, collector: ShapeCollector) -> None:
    """Draws the flight, and the fences and rally points that are among its items."""
    corners: list[LonLat] = []
    last_command = None
    for item in mission.items:
        if corners and item.command != last_command:
            raise Invalid(f"{item.where}: the fence before it lacks some of its corners.")
        last_command = item.command
        if item.command not in mav.FENCES_AND_RALLY_POINTS:
            continue
        place = mission.home if item.command == mav.FENCE_AROUND_HOME else item.place(mission.home)
        if place is None:
            collector.warn(
                f"A fence or rally point has no position, and is left out ({item.where})."
            )
        elif item.command == mav.FENCE_RETURN_POINT:
            collector.add_point(place, label="return point")
        elif item.command == mav.RALLY_POINT:
            mission.rally_points.append(place)
        elif item.command not in mav.FENCE_CORNERS:
            collector.add_circle(place, item.parameters[0], label="fence")
        else:
            corners.append(place)
            if len(corners) >= item.parameters[0]:
                collector.add_polygon(corners, label="fence")
                corners = []
    if corners:
        raise Invalid("The last fence lacks some of its corners; the file may be cut off.")
    flight.draw(mission, collector)
    for point in mission.rally_points:
        collector.add_point(point, label="rally point")


def read_plan(plan: dict[str, Any], collector: ShapeCollector) -> str:
    try:
        # QGroundControl once saved each of the three parts as a file of its own.
        part, fences, rally = (plan.get(k) or plan for k in ("mission", "geoFence", "rallyPoints"))
        home = part.get("plannedHomePosition") or [0, 0]
        home = home["coordinate"] if isinstance(home, dict) else home
        mission = flight.Mission(
            [
                item
                for count, entry in enumerate(part.get("items", []), 1)
                for item in _plan_items(entry, f"mission item {count}", collector)
            ],
            _item(mav.WAYPOINT, 0, home[:2], None, "the home position").place(),
            _path(rally.get("points", []), "a rally point"),
            parameter(part.get("vehicleType"), "vehicleType") in _HOVERING_VEHICLES,
        )
        _draw(mission, collector)
        _draw_fences(fences, collector)
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise Invalid(f"This plan is not as QGroundControl writes one ({error!r}).") from None
    return "QGroundControl plan"


def _draw_fences(fences: dict[str, Any], collector: ShapeCollector) -> None:
    for fence in fences.get("polygons", [fences]):  # the first version had just one
        collector.add_polygon(_path(fence.get("polygon", []), "a fence"), label="fence")
    for circle in (fence["circle"] for fence in fences.get("circles", [])):
        (centre,) = _path([circle["center"]], "a fence")
        collector.add_circle(centre, number(circle["radius"], "a fence"), label="fence")
    if fences.get("breachReturn"):
        (point,) = _path([fences["breachReturn"]], "the fence's return point")
        collector.add_point(point, label="return point")


def _plan_items(entry: dict[str, Any], where: str, collector: ShapeCollector) -> list[MissionItem]:
    if "command" in entry:
        return [_simple_item(entry, where)]
    if "landCoordinate" in entry:
        return _landing(entry, where, collector)
    return _scan(entry, where, collector)


def _simple_item(entry: dict[str, Any], where: str) -> MissionItem:
    values = entry.get("params") or [entry.get(f"param{count}") for count in range(1, 5)]
    place = entry.get("coordinate") or values[4:6]
    if len(place) < 2 and number(entry["command"], where) in mav.DESTINATIONS:
        raise Invalid(f"{where}: its latitude and longitude are missing.")
    values = [*[*values, 0, 0, 0, 0][:4], *[*place, 0, 0][:2]]
    jump_id = entry.get("doJumpId", entry.get("id"))
    return _item(entry["command"], entry.get("frame"), values, jump_id, where)


def _landing(entry: dict[str, Any], where: str, collector: ShapeCollector) -> list[MissionItem]:
    """A fixed-wing or VTOL landing pattern: circle down, leave along the tangent, and land."""
    approach = entry.get("landingApproachCoordinate") or entry["loiterCoordinate"]
    start, end = _path([approach, entry["landCoordinate"]], where)
    first = _waypoint(start, where)
    if not _is_false(entry.get("useLoiterToAlt")):
        radius = abs(parameter(entry.get("loiterRadius"), where))
        if "loiterClockwise" in entry:
            radius *= -1 if _is_false(entry["loiterClockwise"]) else 1
            first = first._replace(command=mav.LOITER_TO_ALT, parameters=(0, radius, 0, 0))
        else:
            radius = radius or flight.DEFAULT_LOITER_RADIUS_M
            collector.add_line(curves.circle(start, radius), label=None)
            collector.warn(
                f"The landing in {where} does not say which way it circles. Its final approach is "
                f"covered from the circle's centre, and may begin {radius:g} m to either side."
            )
    return [
        MissionItem(mav.DO_LAND_START, where),
        first,
        _waypoint(end, where)._replace(command=mav.LAND),
    ]


def _scan(entry: dict[str, Any], where: str, collector: ShapeCollector) -> list[MissionItem]:
    """Draws the area of a survey, corridor scan or structure scan, and gives its flown items."""
    kind = str(entry.get("complexItemType"))[:40]
    outline, line = (_path(entry.get(name, []), where) for name in ("polygon", "polyline"))
    transects = entry.get("TransectStyleComplexItem") or entry.get("grid") or {}
    items = [_simple_item(part, where) for part in transects.get("Items", [])]
    if not any(item.command in mav.DESTINATIONS for item in items):
        points = _path(transects.get("VisualTransectPoints", []), where)
        items = [_waypoint(point, where) for point in points]
    if not (items or outline or line):
        raise Invalid(f"{where}: {kind!r} is a kind that cannot be read, or has no positions.")
    if kind.lower() not in _KNOWN_PATTERNS:
        collector.warn(
            f"The pattern {kind!r} ({where}) is not known. It may fly outside its outline."
        )
    collector.add_polygon(outline, label="scan area")
    collector.add_line(line, label=None)
    if items:
        return items
    if kind.lower() == "structurescan":
        stand_off = number(entry["CameraCalc"]["DistanceToSurface"], where)
        flown = curves.widened(outline, stand_off)
        collector.add_polygon(flown, label=None)
        return [_waypoint(corner, where) for corner in flown + flown[:1]]
    turnaround = transects.get("TurnAroundDistance", transects.get("turnAroundDistance"))
    overrun = parameter(turnaround, where)
    half_width = parameter(entry.get("CorridorWidth", entry.get("corridorWidth")), where) / 2
    for strip in curves.strips(outline + outline[:1], overrun) + curves.strips(
        line, half_width, overrun
    ):
        collector.add_polygon(strip, label=None)
    collector.warn(
        f"The scan in {where} holds no flight lines. Its area and turns are covered, but the legs "
        "to it and from it are a guess. Save the plan again with QGroundControl."
    )
    return [_waypoint(point, where) for point in line or outline[:1]]


def _is_false(value: object) -> bool:
    return str(value).lower() in ("false", "0")


def _waypoint(point: LonLat, where: str) -> MissionItem:
    return MissionItem(mav.WAYPOINT, where, x=point.lat, y=point.lon)


def _path(pairs: list[Any], where: str) -> list[LonLat]:
    return [position(pair[0], pair[1], where) for pair in pairs]
