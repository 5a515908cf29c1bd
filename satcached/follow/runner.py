"""Fetches one layer's tiles ahead of the vehicle. It takes its turn among the jobs."""

import asyncio
import contextlib
import heapq
import math
from typing import NamedTuple

from satcached.base.errors import BadTile, StoreError, Unreachable
from satcached.base.tasks import wait_for_event
from satcached.config.settings import FollowConfig
from satcached.follow.schedule import schedule
from satcached.follow.way import Needs, Way
from satcached.geo.keys import key_of, tile_of
from satcached.geo.tile import Tile
from satcached.jobs.running.order import JobOrder, QueueEntry
from satcached.layers.in_flight import Fetch
from satcached.layers.layer import CachedLayer
from satcached.links.link import Urgency
from satcached.store.tiles import area_queries
from satcached.store.tiles.area_queries import ANY_TIME, Cutoffs
from satcached.store.tiles.batch_write import WriteResult

SEQ = 0  # before every job of the same priority
TRIES = 3  # for as long as a tile stays ahead
RETRY_S = 20
NO_ROOM_REST_S = 60
RECHECK_S = 0.25
LINK_WAIT_S = 5  # then it looks again at its peers, and at whether to give up its turn
START_GAP_S = 0.002  # so that no client waits behind a burst of answers
SHARE_OF_STORE = 0.5
TILES_PER_LOOKUP = 64
BATCH_LOOK_AHEAD = 256


class _Tries(NamedTuple):
    used: int
    again_at: float


class FollowRunner:
    def __init__(self, layer: CachedLayer, order: JobOrder, config: FollowConfig) -> None:
        self.layer = layer
        self.finest_zoom: int | None = None
        self._order, self._config, self._fetcher = order, config, layer.fetcher
        self._place = QueueEntry(SEQ, config.priority, 0, layer)
        self._now = layer.store.node.clock.monotonic
        self._queue: list[int] = []
        self._due_s: dict[int, float] = {}
        self._tries: dict[int, _Tries] = {}
        self._asked_of_peers: set[int] = set()
        self._rests_until = -math.inf
        self._has_work = asyncio.Event()

    @property
    def zooms(self) -> range:
        return self.layer.extent.zooms_for(*self._config.zooms)

    @property
    def tiles_left(self) -> int:
        return len(self._queue)

    @property
    def obstacle(self) -> Unreachable | None:
        """Why it cannot fetch now, as a job's `waiting_for` would say it."""
        if obstacle := self.layer.write_obstacle:
            return Unreachable(str(obstacle), reason="disk")
        if self._now() < self._rests_until:
            return Unreachable("The store has no room for the tiles ahead.", reason="disk")
        if refusal := self._fetcher.refusal_of_job(self._config.priority):
            return refusal
        if self._allowance() < self._fetcher.flow.request_bytes:
            return Unreachable(
                "It has used follow.budget_share of the link's budget.", reason="budget"
            )
        return None

    def drop_work(self) -> None:
        """The tiles that were last ahead stay safe from eviction."""
        self._queue, self._due_s = [], {}

    async def plan(self, way: Way, layers_on_link: int) -> None:
        """Replaces all work, so what has fallen behind is dropped."""
        zooms, store, link = self.zooms, self.layer.store, self._fetcher.link
        needs = await Needs(way, zooms).find()
        tile_bytes, seconds = self._fetcher.flow.request_bytes, needs.seconds
        room = int(SHARE_OF_STORE * store.config.max_size / tile_bytes)
        if len(seconds) > room:  # else the far ones would find no room, and be paid for in vain
            ranks = ((key not in needs.sure, tile_of(key).z, s, key) for key, s in seconds.items())
            seconds = {key: s for _, _, s, key in heapq.nsmallest(room, ranks)}
        store.housekeeping.kept = seconds
        self._tries = {key: tries for key, tries in self._tries.items() if key in seconds}
        self._asked_of_peers &= seconds.keys()
        unheld = await self.layer.db.read(area_queries.lacking_keys, list(seconds), self._cutoffs())
        lacking = [key for key in unheld if self._may_try(key)]
        pace = min(filter(None, (link.limits.rate, link.speed.capacity)), default=math.inf)
        in_time = pace * self._config.ahead if way.motion.speed_mps else math.inf
        is_free = self._allowance() == math.inf and not link.limits.price_per_mb
        affordable = min(in_time, self._allowance()) / tile_bytes / layers_on_link
        self._queue, self._due_s, self.finest_zoom = schedule(
            needs, lacking, zooms, affordable, uses_spare=is_free
        )
        self._has_work.set()

    async def run(self) -> None:
        while True:
            try:
                await self._fetch_next()
            except StoreError:
                self._rests_until = self._now() + RETRY_S

    async def _fetch_next(self) -> None:
        order, place = self._order, self._place
        if self._queue and not self.layer.write_obstacle and self._now() >= self._rests_until:
            await self._take_from_peers()
        if not self._queue or self._must_wait(1):
            order.leave(place)
            await wait_for_event(self._has_work, RECHECK_S if self._queue else math.inf)
            return
        # Between layers, the one whose next tile is needed sooner goes first.
        order.move(place, place.priority, round(self._due_s.get(self._queue[-1], 0)))
        try:
            async with asyncio.timeout(LINK_WAIT_S):
                await order.wait(place)
                permit = await self._fetcher.admit(Urgency.JOB)
        except TimeoutError:
            return
        with contextlib.ExitStack() as unless_used:
            unless_used.callback(permit.release)
            if order.may_ask(place) and not self._must_wait(0) and (tile := self._next_tile()):
                permit.purpose = "follow"
                others = map(tile_of, self._queue[: -BATCH_LOOK_AHEAD - 1 : -1])
                first = Fetch(tile, may_be_stored=False, priority=place.priority)
                for fetch in self._fetcher.start_with_others(
                    first, others, permit, self._is_lacking
                ):
                    fetch.when_done(self._on_done)
                unless_used.pop_all()
        await asyncio.sleep(START_GAP_S)

    def _must_wait(self, more_permits: int) -> bool:
        """In an outage it goes on, since its request is the probe that ends the outage."""
        flow = self._fetcher.flow
        return bool(
            self.layer.write_obstacle
            or self.layer.store.write_queue.is_blocked
            or self._now() < self._rests_until
            or not self._place.is_urgent_enough
            or self._fetcher.health.closed
            or self._fetcher.link.own_refusal(Urgency.JOB)
            or self._allowance() < (flow.in_flight + more_permits) * flow.request_bytes
        )

    def _next_tile(self) -> Tile | None:
        while self._queue:
            tile = tile_of(self._queue.pop())
            if self._is_lacking(tile) and tile not in self._fetcher.in_flight:
                return tile
        return None

    def _is_lacking(self, tile: Tile) -> bool:
        return self.layer.db.read_on_loop(area_queries.is_lacking, tile, self._cutoffs())

    async def _take_from_peers(self) -> None:
        """Only from those that cost nothing; a metered peer is no cheaper than the source."""
        peers = self.layer.peers
        if not peers.can_ask(only_free=True):
            return
        if self._queue[-1] in self._asked_of_peers and not self.obstacle:
            return
        # With no link the queue does not move, so this looks past the tiles that no peer had.
        keys = [key for key in self._queue if key not in self._asked_of_peers][-TILES_PER_LOOKUP:]
        if not keys:
            return
        self._order.leave(self._place)  # jobs need not wait for a peer
        self._asked_of_peers.update(keys)
        offers = await peers.locate([tile_of(key) for key in reversed(keys)], only_free=True)
        for tile, offer in offers.items():
            if tile not in self._fetcher.in_flight:
                fetch = self._fetcher.start_from_peer(Fetch(tile), offer)
                await fetch.answered.wait()
                if fetch.answer and not isinstance(fetch.answer, Unreachable):
                    self._queue = [key for key in self._queue if key != key_of(tile)]

    def _on_done(self, fetch: Fetch) -> None:
        key = key_of(fetch.tile)
        if fetch.result is WriteResult.NO_ROOM:
            self._rests_until = self._now() + NO_ROOM_REST_S
        if isinstance(fetch.answer, Unreachable):  # no fault of the tile's, so it costs no try
            if key in self._due_s:  # else it has fallen behind, or the fix is lost
                self._queue.append(key)
                self._has_work.set()
        elif isinstance(fetch.answer, BadTile) or fetch.result is not WriteResult.WRITTEN:
            used = self._tries.get(key, _Tries(0, 0)).used + 1
            is_final = fetch.result is WriteResult.NOT_ALLOWED
            self._tries[key] = _Tries(TRIES if is_final else used, self._now() + RETRY_S * used)

    def _may_try(self, key: int) -> bool:
        tries = self._tries.get(key)
        if tries and (tries.used >= TRIES or self._now() < tries.again_at):
            return False
        return self.layer.extent.bounds is None or self.layer.extent.contains(tile_of(key))

    def _allowance(self) -> float:
        link = self._fetcher.link
        return link.budget.left_for_follow(link.limits, self._config.budget_share)

    def _cutoffs(self) -> Cutoffs:
        now = self.layer.store.node.time.now()
        return Cutoffs(ANY_TIME, now - self.layer.config.absent_max_age)
