"""An NMEA 0183 log: the receiver's fixes as one line, and its waypoints and routes."""

import functools
import operator
import re
from collections import Counter
from collections.abc import Iterable, Iterator

from satcached.base.errors import Invalid
from satcached.geo.tile import LonLat
from satcached.shapes.collector import ShapeCollector

MAX_WAYPOINTS = 100_000

_ANY_SENTENCE = re.compile(
    r"\$[A-Z][A-Z0-9](?:RMC|GGA|GLL|GNS|WPL|RTE|GS[AV]|VTG|ZDA|HD[GMT]|MWV|DBT|DPT|VHW|TXT),"
    r"|[$!][A-Z][A-Z0-9]{3,7},[^\n*]{0,200}\*[0-9A-F]{2}\b"
)
# Whatever stands before a sentence (a time, a tag block) or after it is ignored.
_SENTENCE = re.compile(
    r"\$((?!P)[A-Z][A-Z0-9](RMC|GGA|GLL|GNS|WPL|RTE),[^$*\r\n]*)(?:\*([0-9A-Fa-f]{0,2}))?"
)
_POSITION = re.compile(
    r"([0-9]{0,2})([0-5][0-9](?:\.[0-9]*)?),([NS]),([0-9]{0,3})([0-5][0-9](?:\.[0-9]*)?),([EW])"
)
_LATITUDE_FIELD = {"RMC": 3, "GGA": 2, "GNS": 2, "GLL": 1, "WPL": 1}
# The field that tells of the fix, and how it says that there is none.
_STATUS = {"RMC": (2, "V"), "GGA": (6, "0"), "GNS": (6, "N"), "GLL": (6, "V")}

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
            for body, kind, checksum in _SENTENCE.findall(line):
                fields = body.split(",")
                if checksum and int(checksum, 16) != _checksum(body):
                    self.skipped[_DAMAGED] += 1
                elif kind == "RTE":
                    self._note_route(fields)
                elif point := self._position(kind, fields):
                    if kind == "WPL":
                        self._note_waypoint("".join(fields[5:6]).strip(), point)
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

    def _position(self, kind: str, fields: list[str]) -> LonLat | None:
        at = _LATITUDE_FIELD[kind]
        status, void = _STATUS.get(kind, (0, ""))
        if status < len(fields) and fields[status] and not fields[status].strip(void):
            self.skipped[_NO_FIX] += 1
        elif match := _POSITION.match(",".join(fields[at : at + 4])):
            lat = int(match[1] or 0) + float(match[2]) / 60
            lon = int(match[4] or 0) + float(match[5]) / 60
            if (lat or lon) and lat <= 90 and lon <= 180:
                return LonLat(-lon if match[6] == "W" else lon, -lat if match[3] == "S" else lat)
            self.skipped[_DAMAGED if lat or lon else _NO_FIX] += 1
        else:
            self.skipped[_NO_FIX if fields[at : at + 3 : 2] == ["", ""] else _DAMAGED] += 1
        return None

    def _note_waypoint(self, name: str, point: LonLat) -> None:
        self._named[name] = point
        self.waypoints[name, point] = None
        self._check_size()

    def _note_route(self, fields: list[str]) -> None:
        """A name means the last waypoint that had it, or else one that comes later."""
        if fields[2:3] in (["1"], ["01"]):
            self._end_route()
        names = filter(None, map(str.strip, fields[5:]))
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


def _checksum(body: str) -> int:
    return functools.reduce(operator.xor, body.encode("latin-1", "replace"))
