"""RTZ, the route exchange format of ships' chart systems (versions 1.0 to 1.2)."""

import math
from itertools import pairwise
from typing import NamedTuple

from satcached.base.errors import Invalid, TooLarge
from satcached.base.xml_reader import XmlHandler
from satcached.geo import legs
from satcached.geo.antimeridian import unwrapped
from satcached.geo.tile import LonLat
from satcached.shapes.collector import Legs, ShapeCollector, number, quick_position

NAUTICAL_MILE_M = 1852
MAX_WAYPOINTS = 10_000
MAX_MILES = 100  # For a cross-track limit or a turn. The format itself allows 10 and 5.
# A lane's sides are drawn in steps, and widened by more than the steps can cut off.
LANE_STEP_M = 20_000
LANE_TOLERANCE = 0.005

_LINES: dict[str, Legs] = {"loxodrome": "rhumb", "orthodrome": "great-circle"}


class _Waypoint(NamedTuple):
    """A waypoint, with the leg that leads to it."""

    place: LonLat
    line: Legs
    port_m: float
    starboard_m: float
    turn_radius_m: float


class RtzReader(XmlHandler):
    """The reader of an RTZ route's elements."""

    kind = "RTZ"
    tags = frozenset({"waypoints", "defaultWaypoint", "waypoint", "position", "leg", "extensions"})

    def __init__(self, collector: ShapeCollector) -> None:
        self._collector = collector
        self._default: dict[str, str] = {}
        self._given: list[dict[str, str]] = []
        self._open: dict[str, str] | None = None
        self._extension_depth = 0

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        if tag == "extensions" or self._extension_depth:
            self._extension_depth += 1
            return
        if tag == "defaultWaypoint":
            self._open = self._default
        elif tag == "waypoint":
            if len(self._given) == MAX_WAYPOINTS:
                raise TooLarge(f"The route has over {MAX_WAYPOINTS:,} waypoints.")
            self._open = {}
            self._given.append(self._open)
        if self._open is not None:
            self._open.update((key, value) for key, value in attributes.items() if value.strip())

    def end(self, tag: str) -> None:
        if self._extension_depth:
            self._extension_depth -= 1
        elif tag in ("defaultWaypoint", "waypoint"):
            self._open = None
        elif tag == "waypoints":
            numbered, self._given = enumerate(self._given, 1), []
            self._draw([self._waypoint(self._default | given, count) for count, given in numbered])

    def _waypoint(self, values: dict[str, str], count: int) -> _Waypoint:
        def metres(name: str) -> float:
            miles = abs(number(values.get(name, 0), f"waypoint {count}, {name}"))
            if miles > MAX_MILES:
                raise Invalid(f"waypoint {count}: {name} is over {MAX_MILES} nautical miles.")
            return miles * NAUTICAL_MILE_M

        place = quick_position(values.get("lat", ""), values.get("lon", ""), f"waypoint {count}")
        line = _LINES.get(values.get("geometryType", "").strip().lower(), "both")
        sizes = map(metres, ("portsideXTD", "starboardXTD", "radius"))
        return _Waypoint(LonLat(*place), line, *sizes)

    def _draw(self, route: list[_Waypoint]) -> None:
        places = unwrapped(waypoint.place for waypoint in route)
        route = [w._replace(place=LonLat(*p)) for w, p in zip(route, places, strict=True)]
        route = route[:1] + [b for a, b in pairwise(route) if a.place != b.place]
        self._collector.add_line(places, legs=[waypoint.line for waypoint in route[1:]])
        for start, end in pairwise(route):
            for curve in _curves(start, end):
                self._draw_lane(start.place, end, curve)
        for before, at, after in zip(route, route[1:], route[2:], strict=False):
            self._draw_turn(before, at, after)

    def _draw_lane(self, start: LonLat, end: _Waypoint, curve: legs.Curve) -> None:
        """All that lies within a leg's cross-track limits."""
        if not (widest := max(end.port_m, end.starboard_m)):
            return
        margin = max(1, widest * LANE_TOLERANCE)
        bends = len(legs.positions_between(start, end.place, curve, margin / 4))
        steps = 1 + max(bends, int(legs.distance_m(start, end.place) / LANE_STEP_M))
        port, starboard = [], []
        for step in range(steps + 1):
            place, ahead = curve(step / steps), _course(curve, step / steps)
            port.append(legs.destination(place, ahead - math.pi / 2, end.port_m + margin))
            starboard.append(legs.destination(place, ahead + math.pi / 2, end.starboard_m + margin))
        self._collector.add_polygon([*port, *reversed(starboard)], label=None)

    def _draw_turn(self, before: _Waypoint, at: _Waypoint, after: _Waypoint) -> None:
        """The gap between two lanes outside a turn, and the corner that the ship cuts inside it."""
        arriving, leaving = _curves(before, at)[0], _curves(at, after)[0]
        first = _course(arriving, 1)
        turn = math.remainder(_course(leaving, 0) - first, math.tau)
        side = math.copysign(math.pi / 2, turn)
        port, starboard = max(at.port_m, after.port_m), max(at.starboard_m, after.starboard_m)
        outer, inner = (port, starboard) if turn > 0 else (starboard, port)
        if outer:
            steps = 1 + int(abs(turn) / 0.2)
            directions = (first - side + turn * step / steps for step in range(steps + 1))
            fan = (legs.destination(at.place, each, outer * 1.01) for each in directions)
            self._collector.add_polygon([at.place, *fan], label=None)
        if (lead := at.turn_radius_m * math.tan(abs(turn) / 2)) > 1:
            back, on = (
                min(1, lead / max(1, legs.distance_m(at.place, other.place)))
                for other in (before, after)
            )
            enter, leave = arriving(1 - back), leaving(on)
            inside = (
                legs.destination(leave, first + turn + side, inner),
                legs.destination(enter, first + side, inner),
            )
            # The lanes of a sharp turn overlap, so the two parts are kept apart.
            self._collector.add_polygon([enter, at.place, leave], label=None)
            if inner:
                self._collector.add_polygon([enter, leave, *inside], label=None)


def _curves(start: _Waypoint, end: _Waypoint) -> list[legs.Curve]:
    makers = {"rhumb": legs.rhumb_line, "great-circle": legs.great_circle}
    return [
        make(start.place, end.place) for line, make in makers.items() if end.line in (line, "both")
    ]


def _course(curve: legs.Curve, share: float) -> float:
    return legs.course(curve(max(0, share - 1e-4)), curve(min(1, share + 1e-4)))
