"""What is fetched when nobody is waiting: stale tiles, and a probe that ends an outage."""

import asyncio
from collections.abc import Callable

from satcached.base.errors import StoreError, Unreachable
from satcached.base.tasks import wait_for_event
from satcached.geo.keys import key_of
from satcached.geo.tile import Tile
from satcached.layers.fetcher import Fetcher
from satcached.layers.in_flight import Fetch
from satcached.layers.origin import Origin
from satcached.links.link import Urgency
from satcached.store.tile_store import TileStore
from satcached.store.tiles import tile_rows

MAX_QUEUED = 1024
MAX_REMEMBERED = 4096
# A tile that cannot be renewed is not asked for on every read.
REST_S = 600
PROBE_FOR_S = 600  # after the last miss; then an idle daemon sends nothing


class BackgroundQueue:
    """Tiles to fetch at one urgency. A full queue drops a tile; its next read adds it again."""

    def __init__(
        self, fetcher: Fetcher, urgency: Urgency, limit: int, is_wanted: Callable[[Tile], bool]
    ) -> None:
        self._fetcher, self._urgency, self._limit = fetcher, urgency, limit
        self._is_wanted = is_wanted
        self._queue: dict[Tile, None] = {}
        self._work = asyncio.Event()

    def __len__(self) -> int:
        return len(self._queue)

    def add(self, tile: Tile) -> bool:
        if len(self._queue) < self._limit:
            self._queue[tile] = None
            self._work.set()
        return tile in self._queue

    def replace_all(self, tile: Tile) -> None:
        self._queue.clear()
        self.add(tile)

    async def run(self) -> None:
        while True:
            while not self._queue:
                await wait_for_event(self._work)
            permit = await self._fetcher.admit(self._urgency)
            tile = next(iter(self._queue))
            del self._queue[tile]
            if tile in self._fetcher.in_flight or not self._is_wanted(tile):
                permit.release()
            else:
                self._fetcher.start(Fetch(tile), permit).when_done(self._again_if_unreached)

    def _again_if_unreached(self, fetch: Fetch) -> None:
        if isinstance(fetch.answer, Unreachable):
            self.add(fetch.tile)


class Background:
    def __init__(self, fetcher: Fetcher, origin: Origin, store: TileStore) -> None:
        self.renewals = BackgroundQueue(fetcher, Urgency.BACKGROUND, MAX_QUEUED, self._is_stale)
        self.probes = BackgroundQueue(fetcher, Urgency.PROBE, 1, self._may_probe)
        self._fetcher, self._origin = fetcher, origin
        self._probe_until, self._has_probed = 0.0, False
        self._read, self._node = store.db.read_on_loop, store.node
        self._lifetime_s = store.reader.lifetime_s
        self._asked_at: dict[Tile, float] = {}

    def renew(self, tile: Tile, lifetime_s: float | None) -> None:
        asked_at, now = self._asked_at.get(tile), self._node.clock.monotonic()
        rest_s = min(REST_S, lifetime_s or self._origin.config.max_age)
        if asked_at is not None and now - asked_at < rest_s:
            return
        # An imported tile is noted too, so that the store is not asked about it on every read.
        if not self._is_stale(tile) or self.renewals.add(tile):
            if len(self._asked_at) >= MAX_REMEMBERED:
                del self._asked_at[next(iter(self._asked_at))]
            self._asked_at[tile] = now

    def probe_with(self, tile: Tile) -> None:
        """A missed tile tries the source, so that an outage ends even if no job may fetch."""
        if self._fetcher.health.fault:
            self._probe_until, self._has_probed = self._node.clock.monotonic() + PROBE_FOR_S, False
            self.probes.replace_all(tile)  # an earlier one may be a tile that always fails

    def _is_stale(self, tile: Tile) -> bool:
        """Only an explicit refresh replaces an imported tile, which may be the better one."""
        try:
            info = self._read(tile_rows.info, tile)
            age_s = self._node.time.age(info.checked_at) if info else 0
            is_old = age_s > (self._lifetime_s(key_of(tile)) or self._origin.config.max_age)
            return is_old and not self._read(tile_rows.is_imported, key_of(tile))
        except (StoreError, TypeError):  # a damaged row may hold anything
            return False

    def _may_probe(self, tile: Tile) -> bool:
        """Without `background`, a miss pays for one probe, which is not repeated."""
        limits, is_repeat = self._fetcher.link.limits, self._has_probed
        self._has_probed = True
        if not (limits.live and self._fetcher.flow.may_be_live) or (
            is_repeat and not limits.background
        ):
            return False
        if self._node.clock.monotonic() > self._probe_until:
            return False
        try:
            return self._read(tile_rows.info, tile) is None
        except StoreError:
            return True
