"""DJI's WPML missions: template.kml is what was drawn, and waylines.wpml is what is flown."""

import io
import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from satcached.base.errors import Invalid, TooLarge
from satcached.base.xml_reader import XmlHandler, read_xml
from satcached.geo.tile import LonLat
from satcached.shapes.collector import ShapeCollector, number, position
from satcached.shapes.missions import curves

# WPML numbers a wayline's points with 16 bits.
MAX_PLACEMARKS = 65_536
MAX_CURVE_POINTS = 500_000
_SETTINGS = {"finishAction", "takeOffRefPoint", "globalWaypointTurnMode", "globalUseStraightLine"}
_FIELDS = {
    *("index", "waypointTurnMode", "waypointTurnDampingDist", "useStraightLine"),
    *("margin", "leftExtend", "rightExtend"),
}
_GEOMETRIES = {"Point", "LineString", "LinearRing"}

# The texts within a <Placemark>, by tag. Coordinates are under the tag of their geometry.
_Placemark = dict[str, str]


class _Waypoint(NamedTuple):
    place: LonLat
    curved: bool
    turn_m: float
    """How far before the point its turn begins."""


def is_dji(member_names: Iterable[str]) -> bool:
    paths = (name.lower().replace("\\", "/") for name in member_names)
    return any(path.endswith((".wpml", "wpmz/template.kml")) for path in paths)


def is_dji_document(source: str) -> bool:
    return bool(re.search(r"<wpml:|xmlns:wpml\s*=", source[:10_000]))


def read(members: Mapping[str, str], collector: ShapeCollector) -> str:
    # A zip may hold several missions, each in a folder of its own.
    missions: dict[str, list[_Document]] = {}
    for name, source in members.items():
        folder = name.replace("\\", "/").rpartition("/")[0]
        missions.setdefault(folder, []).append(_parse(name, source))
    for documents in missions.values():
        _draw_mission(documents, collector)
    return "DJI mission"


class _Document(XmlHandler):
    """One file of a mission: its settings, and the placemarks of each folder."""

    def __init__(self) -> None:
        self.settings: dict[str, str] = {}
        self.folders: list[list[_Placemark]] = [[]]
        self._open: list[str] = []
        self._text = io.StringIO()
        self._placemark: _Placemark = {}
        self._count = 0

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        self._open.append(tag)
        self._text = io.StringIO()
        self._count += tag in ("Folder", "Placemark")
        if self._count > MAX_PLACEMARKS:
            raise TooLarge(f"The mission has over {MAX_PLACEMARKS:,} points.")
        if tag == "Folder":
            self.folders.append([])
        elif tag == "Placemark":
            self._placemark = {}
            self.folders[-1].append(self._placemark)

    def text(self, text: str) -> None:
        self._text.write(text)

    def end(self, tag: str) -> None:
        tag, text = self._open.pop(), self._text.getvalue().strip()
        if tag == "coordinates" and self._open and "innerBoundaryIs" not in self._open:
            tag = self._open[-1]
        elif tag in _GEOMETRIES or not text:
            return
        if tag in _SETTINGS:
            self.settings[tag] = text
        elif tag in _FIELDS or tag in _GEOMETRIES:
            self._placemark[tag] = text


def _parse(name: str, source: str) -> _Document:
    # Without its declaration, which some writers put after a comment.
    data = re.sub(r"<\?xml\s[^>]{0,200}>", "", source, count=1).encode()
    try:
        return read_xml([data], lambda root: _Document(), "utf-8")
    except Invalid as error:
        raise type(error)(f"{name[-60:]}, {error}") from None


def _draw_mission(documents: list[_Document], collector: ShapeCollector) -> None:
    settings = {tag: text for document in documents for tag, text in document.settings.items()}
    # The template of a waypoint mission repeats the waylines, and is drawn only where it differs.
    flights: dict[tuple[LonLat, ...], list[list[_Waypoint]]] = {}
    for document in documents:
        waylines = [line for folder in document.folders if (line := _wayline(folder, settings))]
        if waylines:
            key = tuple(point.place for line in waylines for point in line)
            for line in waylines:
                _draw_turns(line, collector)
            flights.setdefault(key, waylines)
    areas = [
        _draw_area(placemark, collector)
        for document in documents
        for folder in document.folders
        for placemark in folder
    ]
    takeoff = _takeoff(settings)
    for count, (route, waylines) in enumerate(flights.items()):
        collector.add_line(route, label=None if count else "route")
        for line in waylines:
            _draw_ends(line[0].place, line[-1].place, takeoff, settings, collector)
    if any(areas) and not flights:
        if takeoff:
            collector.add_point(takeoff, label="takeoff point")
        collector.warn(
            "This DJI mission has no waylines.wpml, so only its drawn area is covered. "
            "The aircraft may fly outside it: export the whole KMZ from the controller."
        )


def _wayline(folder: list[_Placemark], settings: dict[str, str]) -> list[_Waypoint]:
    points = [placemark for placemark in folder if "Point" in placemark]
    if all("index" in point for point in points):
        points.sort(key=lambda point: number(point["index"], "wpml:index"))
    waypoints = []
    for point in points:
        mode = point.get("waypointTurnMode", settings.get("globalWaypointTurnMode", ""))
        straight = point.get("useStraightLine", settings.get("globalUseStraightLine")) == "1"
        passes = mode == "coordinateTurn" or "AndPass" in mode
        turn_m = number(point.get("waypointTurnDampingDist", 0), "wpml:waypointTurnDampingDist")
        places = _coordinates(point["Point"])
        if len(places) != 1:
            raise Invalid("A DJI waypoint must have one position: longitude,latitude.")
        curved = "WithContinuity" in mode and not straight
        waypoints.append(_Waypoint(places[0], curved, turn_m if passes else 0))
    return waypoints


def _draw_turns(line: list[_Waypoint], collector: ShapeCollector) -> None:
    """Cut corners, and curved legs. DJI does not publish its curve; Catmull-Rom is a guess."""
    padded, drawn = [line[0], *line, line[-1]], 0
    for before, start, end, after in zip(padded, line, line[1:], padded[3:], strict=False):
        if start.curved or end.curved:
            leaving = curves.vector(before.place, end.place) / 2
            arriving = curves.vector(start.place, after.place) / 2
            curve = curves.spline(start.place, end.place, leaving, arriving)
            if (drawn := drawn + len(curve)) > MAX_CURVE_POINTS:
                raise TooLarge(f"The mission's curves have over {MAX_CURVE_POINTS:,} points.")
            collector.add_line(curve, label=None)
            collector.warn(
                "This DJI mission flies curves, whose shape is estimated. Keep a buffer."
            )
        if end.turn_m and after is not end:
            legs = (curves.vector(end.place, other.place) for other in (start, after))
            cuts = [
                curves.moved(end.place, leg * min(1, end.turn_m / abs(leg))) for leg in legs if leg
            ]
            collector.add_polygon([end.place, *cuts], label=None)


def _draw_ends(
    first: LonLat,
    last: LonLat,
    takeoff: LonLat | None,
    settings: dict[str, str],
    collector: ShapeCollector,
) -> None:
    action = settings.get("finishAction", "noAction")
    if takeoff:
        collector.add_line([takeoff, first], label=None)
    if action == "gotoFirstWaypoint":
        collector.add_line([last, first], label=None)
    elif action == "goHome":
        collector.add_line([last, takeoff or first], label=None)
        if not takeoff:
            collector.warn(
                "This DJI mission returns home but gives no takeoff point, so the way back to its "
                "first waypoint is covered. If you take off elsewhere, add that area."
            )
    elif action not in ("noAction", "autoLand"):
        collector.warn(
            f"The finish action {action[:40]!r} is not known, and its path is not covered."
        )


def _takeoff(settings: dict[str, str]) -> LonLat | None:
    """Unlike KML's coordinates, this has its latitude first."""
    parts = settings.get("takeOffRefPoint", "").split(",")
    if not any(part.strip() for part in parts[:2]):
        return None
    point = position(parts[0], "".join(parts[1:2]), "wpml:takeOffRefPoint")
    return point if any(point) else None


def _draw_area(placemark: _Placemark, collector: ShapeCollector) -> bool:
    """A mapping template's outline with its margin, or its strip. False if it has neither."""
    outline, line = (_coordinates(placemark.get(tag, "")) for tag in ("LinearRing", "LineString"))
    margin, *sides = (
        max(0, number(placemark.get(tag, 0), f"wpml:{tag}"))
        for tag in ("margin", "leftExtend", "rightExtend")
    )
    collector.add_polygon(outline, label="scan area")
    collector.add_line(line, label="strip")
    if margin:
        collector.add_polygon(curves.widened(outline, margin), label=None)
    for strip in curves.strips(line, max(sides)) if any(sides) else []:
        collector.add_polygon(strip, label=None)
    return bool(outline or line)


def _coordinates(text: str) -> list[LonLat]:
    points = []
    for written in " ".join(text.split()).replace(", ", ",").replace(" ,", ",").split():
        where, parts = f"DJI coordinates {written[:60]!r}", written.rstrip(",").split(",")
        if len(parts) not in (2, 3):
            raise Invalid(f"{where} must be longitude,latitude with decimal points.")
        points.append(position(parts[1], parts[0], where))
    return points
