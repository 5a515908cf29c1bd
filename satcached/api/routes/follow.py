"""/api/v1/follow and /api/v1/position. They are served only when [follow] is set."""

import asyncio
import contextlib
import math
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct

from satcached.api.server.bodies import LARGE_BODY
from satcached.api.server.error_formats import V1
from satcached.api.server.routing import Call, FeatureRoutes
from satcached.base.errors import StoreError
from satcached.follow.demand import FollowDemand
from satcached.follow.fix import Fix
from satcached.follow.follower import Follower
from satcached.follow.readiness import End, Ready, ready_ahead
from satcached.follow.route import SavedRoute
from satcached.follow.tracker import STALE_S
from satcached.follow.way import Way
from satcached.geo.tile import LonLat

routes = FeatureRoutes[Follower](V1, "Following the vehicle")


class Position(Struct):
    lat: Annotated[float, Meta(ge=-90, le=90)]
    lon: Annotated[float, Meta(ge=-180, le=180)]


class PositionReport(Position):
    course_deg: Annotated[float, Meta(ge=0, le=360)] | None = None
    speed_mps: Annotated[float, Meta(ge=0, le=10_000)] | None = None


class PositionAnswer(Struct):
    """`accepted` is false for 0,0, and for a jump that no further fix has confirmed."""

    accepted: bool


class RouteRequest(Struct):
    geometry: dict[str, Any]
    home: Position | None = None


class RouteView(Struct):
    origin: Literal["api", "vehicle"]
    length_m: int
    on_route: bool
    left_m: int | None
    home: Position | None


class FollowedZoomView(Struct):
    zoom: int
    ready_ahead_m: int
    ready_ahead_s: int | None
    ends_at: End


class FollowedLayerView(Struct):
    name: str
    zooms: list[FollowedZoomView]
    fetching_to_zoom: int | None
    tiles_left: int
    waiting_for: str | None
    waiting_reason: str | None


class FollowView(Struct, kw_only=True):
    """`ready_ahead_*` are those of the finest zoom of the layer that has the least."""

    state: Literal["no-fix", "stale", "parked", "course", "route"]
    source_trouble: str | None
    problems: list[str]
    position: Position | None = None
    position_age_s: float | None
    course_deg: float | None = None
    speed_mps: float | None = None
    jumps_ignored: int
    radius_m: float
    ready_ahead_m: int | None = None
    ready_ahead_s: int | None = None
    ends_at: End | None = None
    route: RouteView | None = None
    layers: list[FollowedLayerView]


async def view(follower: Follower) -> FollowView:
    way, route, age_s = await follower.way(), follower.route, follower.position_age_s
    found = FollowView(
        state="stale" if age_s and age_s > STALE_S else "no-fix",
        source_trouble=follower.trouble,
        problems=follower.problems,
        position_age_s=None if age_s is None else round(max(0, age_s), 1),
        jumps_ignored=follower.tracker.jumps,
        radius_m=float(follower.config.radius),
        layers=[await _layer_view(demand, way) for demand in follower.demands],
    )
    if route:
        length_m, home = route.line.length_m, route.home and _position(route.home)
        left_m = round(length_m - way.along_m) if way and way.route else None
        found.route = RouteView(route.origin, round(length_m), left_m is not None, left_m, home)
    if way:
        position, _, course, found.speed_mps, _ = way.motion
        found.state = "route" if way.route else "course" if found.speed_mps else "parked"
        found.position = _position(position)
        found.course_deg = None if course is None else round(math.degrees(course), 1) % 360
        finest = [layer.zooms[-1] for layer in found.layers if layer.zooms]
        if finest and not follower.problems:
            least = min(finest, key=lambda zoom: zoom.ready_ahead_m)
            found.ready_ahead_m, found.ready_ahead_s = least.ready_ahead_m, least.ready_ahead_s
            found.ends_at = least.ends_at
    return found


async def _layer_view(demand: FollowDemand, way: Way | None) -> FollowedLayerView:
    zooms = []
    for z in demand.zooms:
        if way:
            ready, speed = Ready(0, "not-counted"), way.motion.speed_mps
            with contextlib.suppress(StoreError):
                ready = await ready_ahead(demand.layer, way, z)
            seconds = int(ready.metres / speed) if speed else None
            zooms.append(FollowedZoomView(z, int(ready.metres), seconds, ready.ends_at))
    obstacle = demand.obstacle
    reason = obstacle and obstacle.reason
    return FollowedLayerView(
        name=demand.layer.name,
        zooms=zooms,
        fetching_to_zoom=demand.finest_zoom,
        tiles_left=demand.tiles_left,
        waiting_for=reason if reason in (None, "disk", "budget", "throttled") else "link",
        waiting_reason=str(obstacle) if obstacle else None,
    )


def _position(point: LonLat) -> Position:
    return Position(point.lat, point.lon)


@routes.add("POST", "/api/v1/position")
async def report_position(call: Call, follower: Follower, body: PositionReport) -> PositionAnswer:
    """Tell where the vehicle is. It is neither logged nor stored."""
    fix = Fix(LonLat(body.lon, body.lat), body.course_deg, body.speed_mps)
    return PositionAnswer(follower.take_fix(fix))


@routes.add("GET", "/api/v1/follow")
async def get_follow(call: Call, follower: Follower) -> FollowView:
    """Where the vehicle is, and how far it can go with no link."""
    return await view(follower)


@routes.add("PUT", "/api/v1/follow/route", max_body=LARGE_BODY)
async def set_route(call: Call, follower: Follower, body: RouteRequest) -> FollowView:
    """Follow this GeoJSON route. It outlasts restarts, and goes before the vehicle's own."""
    home = LonLat(body.home.lon, body.home.lat) if body.home else None
    await follower.set_route(await asyncio.to_thread(SavedRoute.of, body.geometry, home))
    return await view(follower)


@routes.add("DELETE", "/api/v1/follow/route")
async def delete_route(call: Call, follower: Follower) -> FollowView:
    """Forget the route that was given here."""
    await follower.set_route(SavedRoute())
    return await view(follower)
