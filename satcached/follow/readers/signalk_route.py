"""Reads where a Signal K vessel is going: its active route, or a plain destination."""

import asyncio
import math
import re
from collections.abc import Callable
from typing import Annotated, TypeVar

import aiohttp
import msgspec
import structlog
from msgspec import Meta, Struct

from satcached.base.clock import Clock
from satcached.follow.fix import FixReceiver
from satcached.follow.readers.transport import Trouble
from satcached.geo.tile import LonLat

log = structlog.get_logger()

T = TypeVar("T")
Longitude = Annotated[float, Meta(ge=-180, le=180)]
Latitude = Annotated[float, Meta(ge=-90, le=90)]

API = "/signalk/v2/api"
COURSE = f"{API}/vessels/self/navigation/course"
POLL_S = 5
REREAD_S = 60  # a route can be edited with no change to the course
MAX_ANSWER_BYTES = 1_000_000
MAX_POINTS = 5000
UNREADABLE = (msgspec.DecodeError, UnicodeError, RecursionError)
_ROUTE_PATH = re.compile(r"/resources/routes/[\w:-]{1,100}$", re.ASCII)


class SignalKPosition(Struct):
    """A position as Signal K writes it."""

    longitude: Longitude
    latitude: Latitude

    def lon_lat(self) -> LonLat:
        return LonLat(self.longitude, self.latitude)


class _Point(Struct):
    position: SignalKPosition | None = None


class _ActiveRoute(Struct, rename="camel"):
    href: str | None = None
    reverse: bool | None = None
    point_index: Annotated[int, Meta(ge=0)] | None = None  # counted in the direction of travel


class Course(Struct, rename="camel"):
    active_route: _ActiveRoute | None = None
    previous_point: _Point | None = None
    next_point: _Point | None = None


class _Coordinate(Struct, array_like=True):
    lon: Longitude
    lat: Latitude


class _Geometry(Struct):
    coordinates: list[_Coordinate]


class _Feature(Struct):
    geometry: _Geometry


class SignalKRoute(Struct):
    feature: _Feature


def way_of(course: Course, route: SignalKRoute | None, vessel: LonLat | None) -> list[LonLat]:
    """The points in the order of travel. With no route, the leg to the destination."""
    start, goal = _place(course.previous_point), _place(course.next_point)
    if not (route and course.active_route):
        start = start or vessel
        return [start, goal] if start and goal else []
    points = [LonLat(each.lon, each.lat) for each in route.feature.geometry.coordinates]
    if course.active_route.reverse:
        points.reverse()
    index = min(course.active_route.point_index or 0, len(points))
    if start and start not in points[max(0, index - 1) : index + 1]:
        points.insert(index, start)  # the present leg began off the route
    return points


def _place(point: _Point | None) -> LonLat | None:
    place = point.position.lon_lat() if point and point.position else None
    return None if place == (0, 0) else place


class RouteReader:
    """The reader of a server's active route. While the server fails, the last route stays."""

    def __init__(
        self, receiver: FixReceiver, clock: Clock, vessel: Callable[[], LonLat | None]
    ) -> None:
        self._receiver, self._now, self._vessel = receiver, clock.monotonic, vessel
        self._course: Course | None = None
        self._read_at = -math.inf
        self._way: list[LonLat] = []

    async def keep_reading(self, http: aiohttp.ClientSession) -> None:
        reported = None
        while True:
            try:
                await self._read(http)
                reported = None
            except Exception as error:  # positions must go on; other messages may quote one
                reason = str(error) if isinstance(error, Trouble) else type(error).__name__
                if reason != reported:
                    log.warning("the Signal K route cannot be read", reason=reason)
                reported = reason
            await asyncio.sleep(POLL_S)

    async def _read(self, http: aiohttp.ClientSession) -> None:
        course = await _get(http, COURSE, Course) or Course()  # version 1 servers have none
        is_new = course != self._course
        if not is_new and self._now() - self._read_at < REREAD_S:
            return
        try:
            route = await _active_route(http, course)
        except Exception:
            if is_new:  # the old route is wrong now, but the present leg is known
                self._course, self._read_at = course, -math.inf
                self._hand_over(way_of(course, None, self._vessel()))
            raise
        way = way_of(course, route, self._vessel())
        self._course, self._read_at = course, self._now() if way else -math.inf
        self._hand_over(way)

    def _hand_over(self, way: list[LonLat]) -> None:
        """Only a change, since a new route forgets how far along the vessel was."""
        if way != self._way:
            self._way = way
            self._receiver.take_route(way)


async def _active_route(http: aiohttp.ClientSession, course: Course) -> SignalKRoute | None:
    if not (course.active_route and course.active_route.href):
        return None
    path = _ROUTE_PATH.search(course.active_route.href)
    if not (route := await _get(http, API + path[0], SignalKRoute) if path else None):
        raise Trouble("the server does not have its active route")
    if len(route.feature.geometry.coordinates) > MAX_POINTS:
        raise Trouble(f"it has more than {MAX_POINTS} points")
    return route


async def _get(http: aiohttp.ClientSession, path: str, kind: type[T]) -> T | None:
    async with http.get(path) as response:
        if response.status == 404:
            return None
        if response.status != 200:
            raise Trouble(f"the server answered HTTP {response.status}")
        body = bytearray()
        async for chunk in response.content.iter_any():
            body += chunk
            if len(body) > MAX_ANSWER_BYTES:
                raise Trouble(f"the answer is over {MAX_ANSWER_BYTES:,} bytes")
    try:
        return msgspec.json.decode(body, type=kind)
    except UNREADABLE:
        raise Trouble("the answer is not a valid course or route") from None
