"""The demands that nobody waits for: renewal of stale tiles, and a probe that ends an outage."""

import asyncio
from abc import abstractmethod

from satcached.base.bounded import BoundedDict
from satcached.base.errors import StoreError, Unreachable
from satcached.base.tasks import wait_for_event
from satcached.geo.keys import key_of
from satcached.geo.tile import Tile
from satcached.layers.fetcher import Fetcher
from satcached.layers.in_flight import Fetch
from satcached.layers.origin import Origin
from satcached.layers.scheduler import Demand
from satcached.links.link import Urgency
from satcached.store.tile_store import TileStore
from satcached.store.tiles import replacement, tile_rows, unconfirmed

MAX_QUEUED = 1024
MAX_REMEMBERED = 4096
# A tile that cannot be renewed is not asked for on every read.
REST_S = 600
UNCONFIRMED_REST_S = 86400  # after an answer that left it stale, or its lifetime if that is less
PROBE_FOR_S = 600  # after the last miss; then an idle daemon sends nothing


class QueuedDemand(Demand):
    """A demand for the tiles that reads put in its queue. A full queue takes no more."""

    limit = MAX_QUEUED

    def __init__(self, fetcher: Fetcher, store: TileStore) -> None:
        super().__init__(fetcher)
        self._store, self._now = store, store.node.clock.monotonic
        self._queue: dict[Tile, None] = {}
        self._has_work = asyncio.Event()

    def __len__(self) -> int:
        return len(self._queue)

    async def has_tiles(self) -> bool:
        while not self._queue:
            await wait_for_event(self._has_work)
        return True

    def next_fetch(self) -> Fetch | None:
        tile = next(iter(self._queue))
        del self._queue[tile]
        return Fetch(tile) if tile not in self.fetcher.in_flight and self._wants(tile) else None

    def on_done(self, fetch: Fetch) -> None:
        if isinstance(fetch.answer, Unreachable):
            self._enqueue(fetch.tile)

    def _enqueue(self, tile: Tile) -> bool:
        if len(self._queue) < self.limit:
            self._queue[tile] = None
            self._has_work.set()
        return tile in self._queue

    @abstractmethod
    def _wants(self, tile: Tile) -> bool:
        """Whether a tile that has waited in the queue should still be fetched."""


class RenewalDemand(QueuedDemand):
    """The demand for stale tiles that clients have read."""

    urgency = Urgency.BACKGROUND

    def __init__(self, fetcher: Fetcher, store: TileStore, origin: Origin) -> None:
        super().__init__(fetcher, store)
        self._origin = origin
        self._asked_at = BoundedDict[Tile, float](MAX_REMEMBERED)

    def add(self, tile: Tile, lifetime_s: float | None) -> None:
        asked_at, now = self._asked_at.get(tile), self._now()
        rest_s = min(REST_S, lifetime_s or self._origin.config.max_age)
        if asked_at is not None and now - asked_at < rest_s:
            return
        # An imported tile is noted too, so that the store is not asked about it on every read.
        if not self._wants(tile) or self._enqueue(tile):
            self._asked_at[tile] = now

    def _wants(self, tile: Tile) -> bool:
        """Whether the stored tile is stale, and a renewal may replace it."""
        if self.fetcher.room.shortage:  # a changed tile could not be kept
            return False
        store, key = self._store, key_of(tile)
        try:
            info = store.db.read_on_loop(tile_rows.info, tile)
            age_s = store.node.time.age(info.checked_at) if info else 0
            lifetime_s = store.reader.lifetime_s(key) or self._origin.config.max_age
            asked_at, _ = store.db.read_on_loop(unconfirmed.last_answer, key)
            if asked_at and store.node.time.age(asked_at) < min(lifetime_s, UNCONFIRMED_REST_S):
                return False
            return age_s > lifetime_s and store.db.read_on_loop(replacement.may_renew, key)
        except (StoreError, TypeError):  # a damaged row may hold anything
            return False


class ProbeDemand(QueuedDemand):
    """The demand for the last tile missed in an outage. It ends the outage if no job does."""

    urgency = Urgency.PROBE
    limit = 1
    _probe_until, _has_probed = 0.0, False

    def add(self, tile: Tile) -> None:
        if self.fetcher.health.fault:
            self._probe_until, self._has_probed = self._now() + PROBE_FOR_S, False
            self._queue.clear()  # the earlier one may be a tile that always fails
            self._enqueue(tile)

    def _wants(self, tile: Tile) -> bool:
        """On a link without `background`, each miss pays for one probe, which is not repeated."""
        limits, is_repeat = self.fetcher.link.limits, self._has_probed
        self._has_probed = True
        is_live = limits.live and self.fetcher.flow.may_be_live
        if not is_live or (is_repeat and not limits.background) or self._now() > self._probe_until:
            return False
        try:
            return self._store.db.read_on_loop(tile_rows.info, tile) is None
        except StoreError:
            return True
