"""One pass over a job's tiles, asking for each that is lacking. Memory is flat in their number."""

import asyncio
import heapq
import itertools
import math
import random
from collections import deque

import structlog

from satcached.base.errors import (
    BadStatus,
    BadTile,
    NotStorable,
    Unavailable,
    Unconfirmed,
    Unreachable,
)
from satcached.base.tasks import wait_for_event
from satcached.geo.tile import Tile
from satcached.jobs.running.batches import batches
from satcached.jobs.running.lacking import LackingTiles
from satcached.jobs.running.order import JobOrder, QueueEntry
from satcached.jobs.running.source_search import SourceSearch
from satcached.layers.in_flight import Fetch
from satcached.layers.layers import Layers
from satcached.links.health import FIRST_PROBE_S, LONGEST_PROBE_S
from satcached.links.link import Permit, Urgency
from satcached.store.jobs.job_rows import Job
from satcached.store.tiles.area_queries import Cutoffs
from satcached.store.tiles.batch_write import WriteResult

log = structlog.get_logger()

BURST = 32
CLIENT_NEARBY_S = 5
START_GAP_S = 0.002
TRIES = 4
TRIES_IF_REFUSED = 2  # a 4xx seldom passes
PROBE_POLL_S = 0.25
FIRST_RETRY_S = 0.5
MAX_AWAITING_RETRY = 1024
MAX_FAILED_REMEMBERED = 10_000


class FetchPass:
    def __init__(
        self, job: Job, cutoffs: Cutoffs, place: QueueEntry, order: JobOrder, layers: Layers
    ) -> None:
        self.failed = 0
        self.has_given_up = False
        self.doubt: Unreachable | None = None  # what it waits for, when no tile has loaded
        self.last_failure: str | None = None
        self._job = job
        self._cutoffs = cutoffs
        self._place = place
        self._store, self._fetcher, self._layers = place.layer.store, place.layer.fetcher, layers
        self._now = self._store.node.clock.monotonic
        self._order, self._health = order, self._fetcher.health
        self._search, self._has_answer = SourceSearch(), False
        self._is_refresh = job.refresh_since is not None
        self._lacking = LackingTiles(place.layer, cutoffs, is_refresh=self._is_refresh)
        self._ready: deque[Tile] = deque()
        self._retries: list[tuple[float, Tile]] = []
        self._tries: dict[Tile, int] = {}
        self._failed_tiles: set[Tile] = set()
        self._in_flight = 0
        self._burst = 0

    async def run(self) -> None:
        with self._lacking:
            await self._ask_for_all()

    async def _ask_for_all(self) -> None:
        vehicle = (lambda: self._order.vehicle) if self._order.is_following else None
        async for batch in batches(self._store.db, self._job, vehicle):
            self._order.move(self._place, self._place.priority, batch[0].z)
            self._order.join(self._place)
            lacking = await self._lacking.read(batch)
            if vehicle:  # a tile may then come twice
                lacking = [tile for tile in lacking if not self._has_asked(tile)]
            if self._search.asked and not self._health.is_proven:
                lacking = self._search.sample(lacking)
            await self._ask_for(lacking)
            while len(self._retries) >= MAX_AWAITING_RETRY:
                await self._wait_for_answers()
        await self._drain()
        if self._search.asked and not self._health.is_proven:
            await self._wait_for_source()
        self._order.leave(self._place)

    async def _ask_for(self, tiles: list[Tile]) -> None:
        self._ready.extend(tiles)
        await self._ask_for_ready()

    def _has_asked(self, tile: Tile) -> bool:
        return tile in self._tries or tile in self._failed_tiles

    async def _drain(self) -> None:
        while self._in_flight or self._gather_due() or self._retries:
            await self._wait_for_answers()

    async def _wait_for_source(self) -> None:
        """No tile has loaded. One is tried now and then, while other jobs have the link."""
        search, pause_s = self._search, FIRST_PROBE_S
        tiles = itertools.cycle(random.sample(search.refused, len(search.refused)))
        try:
            while not self._health.is_proven and (error := search.last_error):
                if error.outage is None or self._has_answer:
                    tried = f" Of its tiles, {search.asked:,} were tried." * search.has_skipped
                    self.has_given_up, self.last_failure = True, f"{next(tiles)}: {error}{tried}"
                    return
                self.doubt = self._health.doubt = error.outage
                self._order.leave(self._place)
                due = self._now() + pause_s
                while self._now() < due and not self._health.is_proven:
                    await asyncio.sleep(PROBE_POLL_S)
                pause_s = min(2 * pause_s, LONGEST_PROBE_S)
                self._ready.append(next(tiles))
                await self._drain()
        finally:
            self.doubt = self._health.doubt = None

    async def _wait_for_answers(self) -> None:
        """Lets other jobs have the link while this one only waits for answers or for a retry."""
        if not self._gather_due():
            self._order.leave(self._place)
            due_in = self._retries[0][0] - self._now() if self._retries else math.inf
            await wait_for_event(self._place.wake, max(due_in, 0.001))
        await self._ask_for_ready()

    async def _ask_for_ready(self) -> None:
        write_queue = self._store.write_queue
        while self._gather_due():
            await self._pause_for_clients()
            await self._order.wait(self._place)
            if not self._lacking.knows(self._ready[0]):
                await self._lacking.read(self._ready)
                continue
            if self._skip_if_handled(self._ready[0]):
                continue
            if write_queue.is_blocked:
                await write_queue.progress()
                continue
            at_once = self._fetcher.link.admit_if_free(Urgency.JOB, self._fetcher.flow)
            permit = at_once or await self._fetcher.admit(Urgency.JOB)
            try:
                if at_once or self._may_start(self._ready[0]):
                    self._start(self._ready.popleft(), permit)
                    continue
            except BaseException:
                permit.release()
                raise
            permit.release()

    def _may_start(self, tile: Tile) -> bool:
        """The wait may have been long: another job may be first now, or have got this tile.

        No permit is held while the store is read again, since the link may change meanwhile.
        """
        is_sure = self._order.may_ask(self._place) and self._lacking.knows(tile)
        return is_sure and not self._skip_if_handled(tile)

    async def _pause_for_clients(self) -> None:
        """Starts in bursts cost less CPU, but a client must not wait behind a burst of answers."""
        self._burst = (self._burst + 1) % BURST
        if self._now() - self._layers.last_hit_at < CLIENT_NEARBY_S:
            await asyncio.sleep(START_GAP_S)
        elif self._burst == 0:
            await asyncio.sleep(0)

    def _gather_due(self) -> bool:
        if self._search.refused and self._health.is_proven:
            for tile in dict.fromkeys(self._search.take_refused()):
                self._tries[tile] = 1
                self._ready.append(tile)
        while self._retries and self._retries[0][0] <= self._now():
            self._ready.append(heapq.heappop(self._retries)[1])
        return bool(self._ready)

    def _skip_if_handled(self, tile: Tile) -> bool:
        """Takes the next tile off the list if someone else has got it, or is getting it."""
        if fetch := self._fetcher.in_flight.get(tile):
            self._follow(fetch)
        elif tile in self._lacking:
            return False
        self._ready.popleft()
        return True

    def _start(self, tile: Tile, permit: Permit) -> None:
        first = Fetch(tile, self._job.seq, self._is_refresh, priority=self._place.priority)
        is_lacking, validators = self._lacking.__contains__, self._lacking.validators
        first.validators = validators(tile)
        fetches = self._fetcher.start_with_others(
            first, self._ready, permit, is_lacking, validators
        )
        for fetch in fetches:
            self._follow(fetch)
        if len(fetches) > 1:
            taken = {fetch.tile for fetch in fetches[1:]}
            self._ready = deque(tile for tile in self._ready if tile not in taken)

    def _follow(self, fetch: Fetch) -> None:
        self._in_flight += 1
        fetch.when_done(self._on_done)

    def _on_done(self, fetch: Fetch) -> None:
        self._in_flight -= 1
        if isinstance(fetch.answer, Unconfirmed):
            self._search.note(fetch.tile, fetch.answer)
        elif isinstance(fetch.answer, BadTile):
            self._count_failure(fetch.tile, fetch.answer)
        elif isinstance(fetch.answer, Unavailable) or fetch.result is not WriteResult.WRITTEN:
            self._ready.append(fetch.tile)  # no fault of the tile's, so it costs no try
        else:
            self._tries.pop(fetch.tile, None)
            # A new source that says "absent" for some tiles is working, so its errors are final.
            if not self._health.is_proven and self._place.layer.extent.contains(fetch.tile):
                self._has_answer = True
        self._place.wake.set()

    def _count_failure(self, tile: Tile, error: BadTile) -> None:
        tries = self._tries.pop(tile, 0) + 1
        is_refusal = isinstance(error, BadStatus) and error.status < 500
        allowed = TRIES_IF_REFUSED if is_refusal else TRIES
        if tries < allowed and not isinstance(error, NotStorable):
            self._tries[tile] = tries
            heapq.heappush(self._retries, (self._now() + FIRST_RETRY_S * 2 ** (tries - 1), tile))
        elif tile not in self._failed_tiles:
            self.failed += 1
            if self._order.is_following and len(self._failed_tiles) < MAX_FAILED_REMEMBERED:
                self._failed_tiles.add(tile)
            self.last_failure = f"{tile}: {error}"
            log.warning("tile failed", job=self._job.id, tile=str(tile), reason=str(error))
