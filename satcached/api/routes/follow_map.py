"""/api/v1/follow/map: what a map draws of the way ahead. Served only when [follow] is set."""

import asyncio
import math
import weakref
from collections.abc import Iterable
from itertools import islice

from msgspec import Struct

from satcached.api.server.error_formats import V1
from satcached.api.server.routing import Call, FeatureRoutes
from satcached.follow.follower import Follower
from satcached.follow.route import FollowedRoute
from satcached.follow.sweep import Leg
from satcached.follow.way import Way
from satcached.geo import legs
from satcached.geo.thinning import thinned
from satcached.geo.tile import LonLat

routes = FeatureRoutes[Follower](V1, "Following the vehicle")

MAX_POSITIONS = 2000
MAX_LINES = 500
COURSE_M = 250_000
ARC_STEPS = 12

Line = list[tuple[float, float]]

_drawn: weakref.WeakKeyDictionary[FollowedRoute, list[Line]] = weakref.WeakKeyDictionary()


class FollowMap(Struct):
    """Positions are [longitude, latitude]. Along a line, longitudes may run on past 180.

    `route` is the whole route, simplified. `way` is the course, or the route from the vehicle on.
    `fan` is the outline of the area ahead; on a route, that area is `radius_m` around `way`.
    """

    route: list[Line]
    way: Line
    fan: Line


@routes.add("GET", "/api/v1/follow/map")
async def get_map(call: Call, follower: Follower) -> FollowMap:
    """The route, the way ahead and the area ahead, to draw."""
    way, route = await follower.way(), follower.route
    if route and route not in _drawn:
        _drawn[route] = await asyncio.to_thread(_simplified, route)
    ahead = _lines(islice(way.legs(way.motion.position, COURSE_M), MAX_POSITIONS)) if way else []
    return FollowMap(
        route=_drawn[route] if route else [],
        way=_rounded(ahead[0]) if ahead else [],
        fan=_rounded(_fan(way)) if way and not way.route else [],
    )


def _lines(way: Iterable[Leg]) -> list[list[LonLat]]:
    lines: list[list[LonLat]] = []
    for start, end, _ in way:
        if not lines or legs.distance_m(lines[-1][-1], start) > 1:
            lines.append([start])
        shift = 360 * round((lines[-1][-1].lon - start.lon) / 360)  # GeoJSON is cut at 180
        lines[-1].append(LonLat(end.lon + shift, end.lat))
    return lines


def _simplified(route: FollowedRoute) -> list[Line]:
    lines = [tuple(line) for line in _lines(route.line.legs_from(0))[:MAX_LINES]]
    for tolerance_m in (20, 100, 500, 2500, 12_500):
        if sum(map(len, lines)) > MAX_POSITIONS:
            lines = [tuple(thinned(line, tolerance_m)) for line in lines]
    return [_rounded(line[:MAX_POSITIONS]) for line in lines]


def _fan(way: Way) -> list[LonLat]:
    """The hull of the disc around the vehicle and of the wider one at the far end."""
    near, course, radius_m = way.motion.position, way.motion.course or 0, way.config.radius
    far = legs.destination(near, course, way.ahead_m)
    far_course = legs.course(far, near) + math.pi if way.ahead_m else course
    side = math.pi / 2 + math.asin(way.spread)
    steps = [n / ARC_STEPS for n in range(-ARC_STEPS, ARC_STEPS + 1)]
    far_radius_m = radius_m + way.spread * way.ahead_m
    ring = [legs.destination(far, far_course + side * step, far_radius_m) for step in steps]
    ring += [
        legs.destination(near, course + math.pi + (math.pi - side) * step, radius_m)
        for step in steps
    ]
    return [LonLat(near.lon + math.remainder(lon - near.lon, 360), lat) for lon, lat in ring]


def _rounded(line: Iterable[LonLat]) -> Line:
    return [(round(lon, 6), round(lat, 6)) for lon, lat in line]
