"""Keeps the way ahead on board: it takes fixes and routes, and has each layer plan anew."""

import asyncio
import contextlib
import math
import time
from collections.abc import Coroutine, Sequence
from typing import Any

import structlog

from satcached.base.errors import Invalid, StoreError
from satcached.base.heap import trim_heap
from satcached.base.tasks import wait_for_event
from satcached.config.settings import FollowConfig
from satcached.follow.demand import FollowDemand
from satcached.follow.fix import Fix, MissingMessage
from satcached.follow.route import TOLERANCE_M, FollowedRoute, SavedRoute
from satcached.follow.tracker import Motion, Tracker
from satcached.follow.way import Way
from satcached.geo import legs
from satcached.geo.route import shortest_line
from satcached.geo.shapes import AreaError
from satcached.geo.tile import LonLat
from satcached.jobs.planning.hidden import ground_of
from satcached.layers.cached import CachedLayer
from satcached.layers.layer import Layer
from satcached.layers.layers import Layers

log = structlog.get_logger()

TICK_S = 0.1
IDLE_TICK_S = 1.0
REPLAN_S = 20  # with no movement: for retries, and for a link that has changed
REPLAN_TURN = math.radians(5)
REPLAN_SHARE_OF_RADIUS = 0.2
REPLAN_SHARE_OF_AHEAD = 1 / 60
SHORT_ROUTE_POINTS = 100  # a longer one is built off the event loop
PLANNING_SHARE_OF_CPU = 0.015
LONGEST_PAUSE_S = 5
_ROUTE_KEY = "follow.route"


class Follower:
    """Tracks the vehicle, and plans a FollowDemand for each layer that follows it."""

    def __init__(self, config: FollowConfig, layers: Layers) -> None:
        self.config = config
        self.tracker = Tracker(config.ahead / 2)
        self.plans = 0
        self.trouble: str | None = None  # of the position source
        self.missing_messages: Sequence[MissingMessage] = ()
        self.layers, self._names = layers, dict.fromkeys(config.layers)
        self._by_layer: dict[CachedLayer, FollowDemand] = {}
        self._node = layers.default.store.node
        self._now = self._node.clock.monotonic
        self._given_route: FollowedRoute | None = None
        self._vehicle_route: FollowedRoute | None = None
        self._vehicle_home: LonLat | None = None
        self._unbuilt: tuple[Sequence[LonLat], LonLat | None] | None = None
        self._planned: Motion | None = None
        self._planned_at = -math.inf
        self._has_news = asyncio.Event()

    @property
    def followed(self) -> list[Layer]:
        """Those of the config's layers that can follow: the stores and the stacks."""
        named = (self.layers[name] for name in self._names if name in self.layers)
        return [each for each in named if each.name in self.layers.writable or each.config.stack]

    @property
    def demands(self) -> list[FollowDemand]:
        return list(dict.fromkeys(d for layer in self.followed for d in self.demands_of(layer)))

    def demands_of(self, layer: Layer) -> list[FollowDemand]:
        """One for the layer, or for each member of a stack that tiles are fetched into."""
        ground, stores = ground_of(layer).name, self.layers.writable
        names = (each.name for each in layer.members if each.has_source or each.name == ground)
        return [self._demand_of(stores[name]) for name in names if name in stores]

    @property
    def problems(self) -> list[str]:
        followed = self.followed
        names = [name for name in self._names if name not in (each.name for each in followed)]
        for stack in (each for each in followed if each.config.stack):
            names += (each.name for each in (stack, *stack.members) if each.why_unavailable())
        return [self.layers.why_not_writable(name) for name in dict.fromkeys(names)]

    @property
    def route(self) -> FollowedRoute | None:
        return self._given_route or self._vehicle_route

    @property
    def homes(self) -> list[LonLat]:
        """The route's and the vehicle's own. An autopilot returns to its own in any case."""
        route_home = self.route.home if self.route else None
        return list(dict.fromkeys(filter(None, (route_home, self._vehicle_home))))

    @property
    def position_age_s(self) -> float | None:
        return self.tracker.age_s(self._now())

    def position(self) -> LonLat | None:
        motion = self.tracker.motion(self._now())
        return motion.steady_position if motion else None

    def take_fix(self, fix: Fix | None) -> bool:
        self._has_news.set()
        return self.tracker.take(fix, self._now())

    def take_route(self, points: Sequence[LonLat], home: LonLat | None = None) -> None:
        if len(points) > SHORT_ROUTE_POINTS:
            self._unbuilt = tuple(points), home
        else:
            self._unbuilt, self._vehicle_route = None, _of_vehicle(points, home)
        self.plan_soon()

    def take_home(self, home: LonLat) -> None:
        self._vehicle_home = home
        self.plan_soon()

    def take_missing(self, messages: Sequence[MissingMessage]) -> None:
        self.missing_messages = messages

    def take_trouble(self, trouble: str | None) -> None:
        if trouble and trouble != self.trouble:
            log.warning("no position can be read", reason=trouble)
        self.trouble = trouble

    async def set_route(self, saved: SavedRoute) -> None:
        """It outlasts restarts, and goes before the vehicle's own."""
        route = await asyncio.to_thread(saved.built)
        await self._node.save(_ROUTE_KEY, saved)
        self._given_route = route
        self.plan_soon()

    async def way(self) -> Way | None:
        """None with no fix."""
        motion, route = self.tracker.motion(self._now()), self.route
        if motion is None:
            return None
        if route:
            await route.locate(motion, self.config.radius)
        homes = self.homes
        guessed_home = route.start if route and not homes else None
        if route and route.along_m is not None:
            return Way(motion, route, route.along_m, self.config, homes, guessed_home)
        return Way(motion, None, 0, self.config, homes, guessed_home)

    def workers(self) -> list[Coroutine[Any, Any, None]]:
        return [self._keep_planning(), self.layers.run_for_each(self._fetch_ahead)]

    def _demand_of(self, layer: CachedLayer) -> FollowDemand:
        if layer not in self._by_layer:
            self._by_layer[layer] = FollowDemand(layer, self.config)
        return self._by_layer[layer]

    async def _fetch_ahead(self, layer: CachedLayer) -> None:
        """Any layer may join a followed stack at a reload. Until then its demand has no tiles."""
        self.plan_soon()
        try:
            await self._demand_of(layer).run()
        finally:
            del self._by_layer[layer]

    async def _keep_planning(self) -> None:
        if saved := self._node.load(_ROUTE_KEY, SavedRoute):
            with contextlib.suppress(Invalid):
                route = await asyncio.to_thread(saved.built)
                self._given_route = self._given_route or route
        del saved
        trimmed_for = None
        while True:
            if trimmed_for is not self._given_route:  # reading a route takes more than it keeps
                trimmed_for = self._given_route
                await asyncio.to_thread(trim_heap)
            await self._build_vehicle_route()
            began = time.thread_time()
            motion = self.tracker.motion(self._now())
            if motion is None:
                self._planned = None
                for demand in self.demands:
                    demand.drop_work()
            elif self._is_plan_old(motion):
                await self._plan()
            # This also counts other work of the event loop, so a busy daemon plans less often.
            pause_s = (time.thread_time() - began) / PLANNING_SHARE_OF_CPU
            await asyncio.sleep(min(max(TICK_S, pause_s), LONGEST_PAUSE_S))
            await wait_for_event(self._has_news, IDLE_TICK_S)

    async def _build_vehicle_route(self) -> None:
        if unbuilt := self._unbuilt:
            route = await asyncio.to_thread(_of_vehicle, *unbuilt)
            if self._unbuilt is unbuilt:  # else a newer one has come
                self._unbuilt, self._vehicle_route = None, route
                self.plan_soon()

    async def _plan(self) -> None:
        if way := await self.way():
            self._planned, self._planned_at = way.motion, self._now()
            for demand in dict.fromkeys([*self.demands, *self._by_layer.values()]):
                with contextlib.suppress(StoreError):  # the layer's own status tells of it
                    await self._plan_layer(demand, way)
            self.plans += 1

    async def _plan_layer(self, demand: FollowDemand, way: Way) -> None:
        layer, fetching = demand.layer, self.demands
        shown_in = [each for each in self.followed if layer in each.members]
        if demand in fetching:
            links = [each.layer.fetcher.link for each in fetching]
            await demand.plan(way, links.count(layer.fetcher.link), shown_in)
        elif shown_in:
            await demand.keep_only(way)
        else:
            demand.drop_work()
            layer.store.housekeeping.keep(())

    def plan_soon(self) -> None:
        self._planned = None
        self._has_news.set()

    def _is_plan_old(self, motion: Motion) -> bool:
        before = self._planned
        if before is None or self._now() - self._planned_at >= REPLAN_S:
            return True
        moved_m = legs.distance_m(before.steady_position, motion.steady_position)
        ahead_m = motion.speed_mps * self.config.ahead
        far_m = max(REPLAN_SHARE_OF_RADIUS * self.config.radius, REPLAN_SHARE_OF_AHEAD * ahead_m)
        if moved_m > (far_m if motion.speed_mps else 0):
            return True
        turn = abs(math.remainder((motion.course or 0) - (before.course or 0), math.tau))
        has_sped_up = motion.speed_mps > 1.25 * before.speed_mps
        return has_sped_up or (motion.speed_mps > 0 and turn > REPLAN_TURN)


def _of_vehicle(points: Sequence[LonLat], home: LonLat | None) -> FollowedRoute | None:
    try:
        line = shortest_line(points, TOLERANCE_M)
    except AreaError as error:
        log.warning("the vehicle's route is not followed", reason=str(error))
        return None
    return FollowedRoute([line], home, "vehicle") if len({*line, home} - {None}) > 1 else None
