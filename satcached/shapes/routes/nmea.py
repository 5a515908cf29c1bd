"""An NMEA 0183 log: the receiver's fixes as one line, and its waypoints and routes."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator

from satcached.base.errors import Invalid
from satcached.base.nmea import Sentence, sentences
from satcached.geo.tile import LonLat
from satcached.shapes.collector import ShapeCollector

MAX_WAYPOINTS = 100_000

_ANY_SENTENCE = re.compile(
    r"\$[A-Z][A-Z0-9](?:RMC|GGA|GLL|GNS|WPL|RTE|GS[AV]|VTG|ZDA|HD[GMT]|MWV|DBT|DPT|VHW|TXT),"
    r"|[$!][A-Z][A-Z0-9]{3,7},[^\n*]{0,200}\*[0-9A-F]{2}\b"
)
# The field that tells of the fix, and how it says that there is none.
_STATUS = {"RMC": (1, "V"), "GGA": (5, "0"), "GNS": (5, "N"), "GLL": (5, "V")}

_DAMAGED = "damaged (a wrong checksum, or cut off)"
_NO_FIX = "without a fix"


def recognises(start: str) -> bool:
    return _ANY_SENTENCE.search(start) is not None


def read(lines: Iterable[str], collector: ShapeCollector) -> str:
    log = _Log()
    collector.add_line(log.fixes(lines), label="track")
    log.add_routes(collector)
    skipped = " and ".join(f"{count:,} {why}" for why, count in log.skipped.items())
    if not log.has_fix and not log.waypoints:
        found = f"Its sentences: {skipped}." if skipped else "It needs RMC, GGA, GLL, GNS or WPL."
        raise Invalid(f"This NMEA log holds no positions. {found}")
    if skipped:
        collector.warn(f"Skipped NMEA sentences: {skipped}.")
    return "NMEA"


class _Log:
    """What a log has told so far: its waypoints and routes, and the sentences skipped."""

    def __init__(self) -> None:
        self.skipped: Counter[str] = Counter()
        self.has_fix = False
        self.waypoints: dict[tuple[str, LonLat], None] = {}
        self._named: dict[str, LonLat] = {}
        self._routes: dict[tuple[tuple[str, LonLat | None], ...], None] = {}
        self._route: list[tuple[str, LonLat | None]] = []
        self._stops = 0

    def fixes(self, lines: Iterable[str]) -> Iterator[LonLat]:
        for line in lines:
            for sentence in sentences(line):
                if sentence.kind == "VTG":
                    continue
                if sentence.has_wrong_checksum:
                    self.skipped[_DAMAGED] += 1
                elif sentence.kind == "RTE":
                    self._note_route(sentence.fields)
                elif point := self._position(sentence):
                    if sentence.kind == "WPL":
                        self._note_waypoint("".join(sentence.fields[4:5]).strip(), point)
                    else:
                        self.has_fix = True
                        yield point

    def add_routes(self, collector: ShapeCollector) -> None:
        self._end_route()
        used = set()
        for route in self._routes:
            points = [point or self._named.get(name) for name, point in route]
            if missing := [name for (name, _), p in zip(route, points, strict=True) if not p]:
                collector.warn(
                    f"A route lacks waypoints that no WPL gives: {', '.join(missing[:9])}."
                )
            collector.add_line(filter(None, points))
            used.update(points)
        for _, point in self.waypoints:
            if point not in used:
                collector.add_point(point, label="waypoint")

    def _position(self, sentence: Sentence) -> LonLat | None:
        at, void = _STATUS.get(sentence.kind, (0, ""))
        status, point = "".join(sentence.fields[at : at + 1]), sentence.position()
        if (status and not status.strip(void)) or point == (0, 0):
            self.skipped[_NO_FIX] += 1
            return None
        if point is None:
            self.skipped[_NO_FIX if sentence.position_fields[::2] == ["", ""] else _DAMAGED] += 1
        return point

    def _note_waypoint(self, name: str, point: LonLat) -> None:
        self._named[name] = point
        self.waypoints[name, point] = None
        self._check_size()

    def _note_route(self, fields: list[str]) -> None:
        """A name means the last waypoint that had it, or else one that comes later."""
        if fields[1:2] in (["1"], ["01"]):
            self._end_route()
        names = filter(None, map(str.strip, fields[4:]))
        self._route += [(name, self._named.get(name)) for name in names]
        self._check_size()

    def _end_route(self) -> None:
        # A plotter sends its active route again and again.
        if self._route and tuple(self._route) not in self._routes:
            self._routes[tuple(self._route)] = None
            self._stops += len(self._route)
        self._route = []

    def _check_size(self) -> None:
        if max(len(self.waypoints), self._stops + len(self._route)) > MAX_WAYPOINTS:
            raise Invalid(f"The NMEA log has over {MAX_WAYPOINTS:,} waypoints.")
