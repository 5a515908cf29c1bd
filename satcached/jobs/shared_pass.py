"""A pass that claims a few tiles at a time, and copies those that a peer has claimed first."""

import asyncio
import contextlib
import itertools
import math
from collections import deque

from satcached.base.errors import StoreError
from satcached.base.tasks import wait_for_event, working
from satcached.geo.tile import Tile
from satcached.jobs.running.fetch_pass import FetchPass
from satcached.jobs.running.order import JobOrder, QueueEntry
from satcached.layers.in_flight import Fetch
from satcached.layers.layers import Layers
from satcached.layers.peers import JobCopy
from satcached.nodes.job_copy import PeerCopy
from satcached.nodes.messages import FREE, HELD, MAX_CLAIM_TILES
from satcached.store.jobs.job_rows import Job
from satcached.store.tiles import area_queries
from satcached.store.tiles.area_queries import Cutoffs

# A claim is about this long a stretch of work, so that all the nodes finish together.
CLAIM_S = 1.0
SMALLEST_CLAIM, LARGEST_CLAIM = 8, 512
MAX_ASIDE = MAX_CLAIM_TILES
POLL_S = 0.2
POLL_S_PER_TILE = 0.0005
PATIENCE_S = 120  # with no tile from any peer
URGENT_ABOVE = 50
URGENT_PATIENCE_S = 1.0
COPY_TRIES = 2


class SharedPass(FetchPass):
    def __init__(
        self,
        job: Job,
        cutoffs: Cutoffs,
        place: QueueEntry,
        order: JobOrder,
        layers: Layers,
        copy: JobCopy,
    ) -> None:
        super().__init__(job, cutoffs, place, order, layers)
        assert isinstance(copy, PeerCopy)
        self._layer, self._peers, self._copy, self._seq = place.layer, copy.peers, copy, job.seq
        self._aside: dict[Tile, int] = {}  # left to peers, with the copies that have failed
        self._unclaimed: deque[Tile] = deque()
        self._not_copied: list[Tile] = []  # held by a peer, but of no use from there
        self._is_shared = False
        self._copied_at = -math.inf
        self._answered_at: deque[float] = deque(maxlen=LARGEST_CLAIM)

    async def run(self) -> None:
        with self._peers.claims.of_job(self._seq, self._has_turn) as self._claim:
            async with working([self._keep_collecting()]):
                await super().run()

    def _has_turn(self) -> bool:
        place = self._place
        return self._order.may_ask(place) and not self._fetcher.refusal_of_job(place.priority)

    async def _ask_for(self, tiles: list[Tile]) -> None:
        self._unclaimed.extend(tile for tile in tiles if tile not in self._aside)
        await self._work_until(MAX_ASIDE)

    async def _drain(self) -> None:
        await self._work_until(0)
        await super()._drain()

    async def _work_until(self, most_aside: int) -> None:
        idle_since = None
        while self._unclaimed or self._not_copied or len(self._aside) > most_aside:
            if self._not_copied:
                self._take(self._not_copied)
                self._not_copied = []
            elif self._unclaimed:
                await self._claim_some()
            elif self._in_flight or self._gather_due():
                await self._wait_for_peers()
            elif self._has_waited_enough(idle_since := idle_since or self._now()):
                self._take(list(self._aside))
                self._aside.clear()
            else:
                await self._wait_for_peers()
            await self._ask_for_ready()

    async def _wait_for_peers(self) -> None:
        self._order.leave(self._place)
        await wait_for_event(self._place.wake, POLL_S)

    def _has_waited_enough(self, idle_since: float) -> bool:
        """An urgent job waits no longer than it would take to fetch those tiles itself."""
        if not self._is_urgent:
            return self._now() - max(idle_since, self._copied_at) > PATIENCE_S
        times = self._answered_at
        tile_s = (times[-1] - times[0]) / len(times) if times else 0
        own_s = min(tile_s * len(self._aside), PATIENCE_S)
        return self._now() - idle_since > max(own_s, URGENT_PATIENCE_S)

    @property
    def _is_urgent(self) -> bool:
        return self._place.priority > URGENT_ABOVE

    async def _claim_some(self) -> None:
        await self._order.wait(self._place)
        since = self._now() - CLAIM_S
        count = max(SMALLEST_CLAIM, sum(at > since for at in self._answered_at))
        if not self._peers.sharing():
            count = len(self._unclaimed)
        tiles = [self._unclaimed.popleft() for _ in range(min(count, len(self._unclaimed)))]
        claim = self._claim
        claim.propose(tiles)
        states = await self._ask_peers(tiles, claim=True)
        won = {tile for tile in claim.tiles if states[tile] == FREE}
        self._aside |= {tile: 0 for tile in tiles if tile not in won}
        self._take([tile for tile in tiles if tile in won])

    def _take(self, tiles: list[Tile]) -> None:
        self._claim.agree(tiles)
        self._ready.extend(tiles)

    def _skip_if_handled(self, tile: Tile) -> bool:
        lost = self._claim.pop_lost()
        if lost := lost and lost.intersection(self._ready):
            self._aside |= dict.fromkeys(lost, 0)
            self._ready = deque(each for each in self._ready if each not in lost)
            return True
        return super()._skip_if_handled(tile)

    def _on_done(self, fetch: Fetch) -> None:
        self._answered_at.append(self._now())
        self._claim.finish(fetch.tile)
        super()._on_done(fetch)

    async def _keep_collecting(self) -> None:
        while True:
            await asyncio.sleep(POLL_S + POLL_S_PER_TILE * len(self._aside))
            self._is_shared = self._is_shared or bool(self._aside or self._claim.has_lost)
            if self._is_shared and self._layer.is_held_up:
                self._copy.hurry()  # the peers are fetching all the rest
            if self._aside:
                with contextlib.suppress(StoreError):
                    await self._collect(list(itertools.islice(self._aside, MAX_CLAIM_TILES)))
                self._place.wake.set()

    async def _collect(self, tiles: list[Tile]) -> None:
        """Copies what the peers have by now, and takes back what none of them is fetching."""
        states = await self._ask_peers(tiles, claim=False)
        if held := [tile for tile in tiles if states[tile] == HELD]:
            await self._copy.copy_tiles(held)
        lacking = set(await self._store.db.read(area_queries.lacking, tiles, self._cutoffs))
        for tile in reversed([tile for tile in tiles if tile in self._aside]):
            if tile not in lacking:
                self._copied_at = self._now()
            elif states[tile] == FREE:
                self._unclaimed.appendleft(tile)
            else:
                self._aside[tile] += states[tile] == HELD
                if self._aside[tile] < COPY_TRIES:
                    continue
                self._not_copied.append(tile)
            del self._aside[tile]

    async def _ask_peers(self, tiles: list[Tile], *, claim: bool) -> dict[Tile, str]:
        return await self._peers.ask_claims(tiles, claim=claim, is_urgent=self._is_urgent)
