"""Follows a MAVLink mission along every branch, and draws each path that the vehicle may fly."""

import itertools
from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

from satcached.base.errors import TooLarge
from satcached.geo.tile import LonLat
from satcached.shapes.collector import ShapeCollector
from satcached.shapes.missions import curves
from satcached.shapes.missions import mission_items as mav
from satcached.shapes.missions.mission_items import MissionItem

# PX4's default. ArduPilot's is 60 m.
DEFAULT_LOITER_RADIUS_M = 80
# Items visited and points drawn, over all branches. MAVLink allows a mission 65,535 items.
MAX_STEPS = 500_000
_JUMPS = {mav.DO_JUMP, mav.DO_JUMP_TAG, mav.DO_SET_MISSION_CURRENT}
_RETURNS = {mav.RETURN_TO_LAUNCH, mav.DO_RALLY_LAND}
_UNDERSTOOD = mav.DESTINATIONS | mav.NO_MOVEMENT | mav.RETURN_ENTRIES | _JUMPS | _RETURNS


@dataclass
class Mission:
    """A MAVLink mission, with what is known of the vehicle that flies it."""

    items: list[MissionItem]
    home: LonLat | None = None
    rally_points: list[LonLat] = field(default_factory=list)
    hovers: bool = False
    """True if the vehicle is known to stand still where a fixed wing would circle."""


class _Stop(NamedTuple):
    """A position that the vehicle has reached, and the index of the item that led there."""

    item: int
    place: LonLat


class _State(NamedTuple):
    next_item: int
    stop: _Stop | None
    home: LonLat | None


def draw(mission: Mission, collector: ShapeCollector) -> None:
    _Flight(mission, collector).draw()


class _Flight:
    def __init__(self, mission: Mission, collector: ShapeCollector) -> None:
        self._mission, self._items, self._collector = mission, mission.items, collector
        self._places = [self._place_of(item) for item in self._items]
        self._entries = self._indexes(mav.RETURN_ENTRIES)
        self._by_id = {item.jump_id: index for index, item in enumerate(self._items)}
        tags = reversed(self._indexes({mav.JUMP_TAG}))  # the first of two equal tags counts
        self._by_tag = {self._items[index].parameters[0]: index for index in tags}
        self._branches: list[_State] = []
        self._seen: set[_State] = set()
        self._arrivals: dict[_Stop, list[_Stop]] = defaultdict(list)
        self._departures: dict[_Stop, list[_Stop]] = defaultdict(list)
        self._warnings: dict[str, dict[str, None]] = defaultdict(dict)
        self._steps = 0

    def draw(self) -> None:
        home = self._mission.home
        self._add_line(self._follow(_State(0, home and _Stop(-1, home), home)), "route")
        while self._branches:
            if len(path := self._follow(self._branches.pop())) > 1:
                self._add_line(path)
        for stop in list(self._arrivals):
            if self._items[stop.item].command in mav.RADIUS_PARAMETER:
                self._draw_loiter(stop)
            elif self._items[stop.item].command == mav.SPLINE_WAYPOINT:
                self._draw_splines(stop)
        for text, (first, *others) in self._warnings.items():
            more = f" and {len(others):,} more" if others else ""
            self._collector.warn(f"{first[0].upper()}{first[1:]}{more}: {text}")

    def _follow(self, state: _State) -> list[LonLat]:
        """The path from `state` on with no jump taken, until it joins one already followed."""
        path = [state.stop.place] if state.stop else []
        while state.next_item < len(self._items) and state not in self._seen:
            self._seen.add(state)
            self._count(1)
            state = self._run(state, path)
        return path

    def _run(self, state: _State, path: list[LonLat]) -> _State:
        index, stop, home = state
        item, place, here = self._items[index], self._places[index], stop and stop.place
        if item.command == mav.DO_SET_HOME:
            home = (here if item.parameters[0] == 1 else place or here) or home
            return _State(index + 1, stop, home)
        if item.command not in _UNDERSTOOD:
            self._warn_not_understood(item)
        if item.command in _JUMPS:
            self._branch(state, self._jump_targets(item))
        elif item.command in _RETURNS:
            place = self._return(state)
        elif item.command in mav.RETURN_ENTRIES and index == self._entries[0]:
            self._branch(state, self._entries[1:])  # any of the landings may end the mission
        elif item.command in mav.TAKEOFFS and place:
            self._branch(state, [index + 1])  # ArduPilot ignores a takeoff's position
        elif item.command in mav.DESTINATIONS:
            place = place or here
        if self._places[index] and item.is_local:
            self._warn(item, "a position in a local frame is measured from the planned home.")
        if place:
            stop = self._fly(stop, _Stop(index, place), path)
        return _State(index + 1, stop, home)

    def _fly(self, start: _Stop | None, end: _Stop, path: list[LonLat]) -> _Stop:
        item, arrivals = self._items[end.item], self._arrivals[end]
        if start:
            arrivals.append(start)
            self._departures[start].append(end)
        if item.command == mav.ARC_WAYPOINT:
            if start and abs(item.parameters[0]) < 360:
                points = curves.arc(start.place, end.place, item.parameters[0])
                self._count(len(points))
                path += points
            else:
                self._warn(item, "this arc has no start, or is a full turn, and is not covered.")
        path.append(end.place)
        return end

    def _return(self, state: _State) -> LonLat | None:
        """Gives home. The vehicle's settings may send it to a rally point or a landing instead."""
        index, stop, home = state
        item, rally_points = self._items[index], self._mission.rally_points
        if item.command == mav.DO_RALLY_LAND and not rally_points:
            self._warn(item, "the file holds no rally point to land at; the way home is covered.")
        if not home:
            home = next(filter(None, self._places), None)
            self._warn(
                item,
                "the file gives no home, so the way back to its first position is covered. "
                "If you launch elsewhere, set home in the mission.",
            )
        if stop:
            for point in rally_points:
                path = [stop.place]
                self._fly(stop, _Stop(index, point), path)
                self._add_line(path)
        self._branch(state, self._entries)
        if home:  # a plane may fly home first, and start its landing from there
            self._branch(state._replace(stop=_Stop(index, home)), self._entries)
        return home

    def _jump_targets(self, item: MissionItem) -> list[int]:
        target, repeats = item.parameters[:2]
        never_taken = target == -1 if item.command == mav.DO_SET_MISSION_CURRENT else repeats == 0
        if never_taken:
            return []
        if item.command == mav.DO_JUMP_TAG:
            found = [self._by_tag[target]] if target in self._by_tag else []
        else:
            found = [self._by_id[target]] if target in self._by_id else []
            # Ground stations number a list again by its rows, which matters once it is edited.
            if self._items[0].jump_id == 0 and 0 <= target < len(self._items):
                found.append(int(target))
        if not found:
            self._warn(item, "the target of this jump is not in the file, so it is not covered.")
        return found

    def _draw_loiter(self, stop: _Stop) -> None:
        item = self._items[stop.item]
        radius = item.parameters[mav.RADIUS_PARAMETER[int(item.command)]]
        if abs(radius) <= 1:  # ArduPilot writes 1 or -1 to give only the direction
            if self._mission.hovers and item.command in mav.HOVERS:
                return
            radius = DEFAULT_LOITER_RADIUS_M * (-1 if radius < 0 else 1)
            self._warn(
                item,
                f"no loiter radius is given, so {DEFAULT_LOITER_RADIUS_M} m is covered. "
                "If the vehicle circles wider, use a wider buffer.",
            )
        if item.command == mav.FIGURE_EIGHT:
            self._count(curves.MAX_CURVE_POINTS)
            self._collector.add_circle(stop.place, radius, label="loiter circle")
            return
        self._add_line(curves.circle(stop.place, radius))
        for after in dict.fromkeys(self._departures[stop]):
            if leaves_at := curves.tangent_point(stop.place, radius, after.place):
                self._add_line([leaves_at, after.place])

    def _draw_splines(self, end: _Stop) -> None:
        """ArduPilot aims each end of the curve by the legs beside it, and stops for a delay."""
        for start in dict.fromkeys(self._arrivals[end]):
            leaving = [
                curves.vector(before.place, (end if self._is_spline(start) else start).place)
                for before in self._arrivals.get(start, [])
                if self._passes(start)
            ]
            arriving = [
                curves.vector((start if self._is_spline(after) else end).place, after.place)
                for after in self._departures[end]
                if self._passes(end)
            ]
            # Whether it stops before a landing, a loiter or a return depends on the version.
            if not all(map(self._is_waypoint, self._departures[end])):
                arriving.append(0)
            for speeds in itertools.product(
                *(dict.fromkeys(s or [0j]) for s in (leaving, arriving))
            ):
                self._add_line(curves.spline(start.place, end.place, *speeds))

    def _is_spline(self, stop: _Stop) -> bool:
        return self._items[stop.item].command == mav.SPLINE_WAYPOINT

    def _is_waypoint(self, stop: _Stop) -> bool:
        return self._is_spline(stop) or self._items[stop.item].command == mav.WAYPOINT

    def _passes(self, stop: _Stop) -> bool:
        item = self._items[stop.item]
        return item.command == mav.ARC_WAYPOINT or (
            self._is_waypoint(stop) and not item.parameters[0]
        )

    def _place_of(self, item: MissionItem) -> LonLat | None:
        """Other commands put other things, or nothing, where a position would be."""
        placed = item.command in mav.DESTINATIONS or item.command in mav.UNPLANNED_WITH_GOAL
        if placed or (item.command == mav.DO_SET_HOME and item.parameters[0] != 1):
            return item.place(self._mission.home)
        return None

    def _indexes(self, commands: set[int]) -> list[int]:
        return [index for index, item in enumerate(self._items) if item.command in commands]

    def _branch(self, state: _State, targets: list[int]) -> None:
        self._count(len(targets))
        self._branches += (state._replace(next_item=target) for target in targets)

    def _add_line(self, path: list[LonLat], label: str | None = None) -> None:
        self._count(len(path))
        self._collector.add_line(path, label=label)

    def _count(self, steps: int) -> None:
        self._steps += steps
        if self._steps > MAX_STEPS:
            raise TooLarge(f"The mission's branches and curves have over {MAX_STEPS:,} points.")

    def _warn_not_understood(self, item: MissionItem) -> None:
        name = f" ({mav.UNPLANNED[int(item.command)]})" if item.command in mav.UNPLANNED else ""
        self._warn(
            item,
            f"command {item.command:g}{name} may move the vehicle along a path that is not "
            "known, and not covered.",
        )

    def _warn(self, item: MissionItem, text: str) -> None:
        self._warnings[text][item.where] = None
