"""What is fetched when nobody is waiting: stale tiles, and a probe that ends an outage."""

import asyncio

from satcached.cache.flights import Flight, Flights
from satcached.cache.uplink import Uplink
from satcached.clock import Clock
from satcached.errors import Unreachable
from satcached.geo.tile import Tile
from satcached.upstream.link import Urgency
from satcached.waiting import wait_for_event

MAX_QUEUED = 1024
MAX_REMEMBERED = 4096
# A tile that cannot be renewed is not asked for on every read.
REST_S = 600


class Background:
    def __init__(self, flights: Flights, uplink: Uplink, clock: Clock) -> None:
        self._flights = flights
        self._uplink = uplink
        self._clock = clock
        self._queue: dict[Tile, None] = {}
        self._asked_at: dict[Tile, float] = {}
        self._work = asyncio.Event()

    def __len__(self) -> int:
        return len(self._queue)

    def renew(self, tile: Tile) -> None:
        """A full queue drops the wish; the next read of the tile makes it again."""
        asked_at = self._asked_at.get(tile)
        rest_s = min(REST_S, self._uplink.config.max_age)
        if asked_at is None or self._clock.monotonic() - asked_at >= rest_s:
            self._add(tile)

    def probe_with(self, tile: Tile) -> None:
        """With no job to try the link, a missed tile does, so that an outage ends by itself."""
        if self._uplink.link.health.fault and not self._queue:
            self._add(tile)

    def forget(self, tile: Tile) -> None:
        self._queue.pop(tile, None)

    async def run(self) -> None:
        while True:
            while not self._queue:
                await wait_for_event(self._work)
            permit = await self._uplink.link.admit(Urgency.BACKGROUND)
            tile = next(iter(self._queue), None)
            if tile is not None:
                del self._queue[tile]
            if tile is None or self._flights.find(tile):
                permit.release()
                continue
            if len(self._asked_at) >= MAX_REMEMBERED:
                del self._asked_at[next(iter(self._asked_at))]
            self._asked_at[tile] = self._clock.monotonic()
            self._flights.start(tile, permit).when_landed(self._again_if_unreached)

    def _add(self, tile: Tile) -> None:
        if len(self._queue) < MAX_QUEUED:
            self._queue[tile] = None
            self._work.set()

    def _again_if_unreached(self, flight: Flight) -> None:
        if isinstance(flight.answer, Unreachable):
            self._add(flight.tile)
