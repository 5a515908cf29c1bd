"""Fetching for another node, which has this one as its upstream."""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from satcached.base.errors import JobDeferred, LinkChanged, Overdue, Unavailable, Unreachable
from satcached.geo.tile import Tile
from satcached.layers.fetcher import MAX_IN_FLIGHT, STORE_GRACE_S, Fetcher
from satcached.layers.in_flight import Fetch
from satcached.links.link import Permit
from satcached.media.tile_data import Answer
from satcached.store.tile_store import TileStore

# When the vehicle should ask again. Someone may change a rule at any time, so it is never long.
BUSY_RETRY_S = 1
RULE_RETRY_S = 15


class OnBehalf(NamedTuple):
    """Whose work a fetch is. With no priority it is that vehicle's own miss, not its job."""

    priority: int | None
    vehicle: str
    permit_in_turn: Callable[[Any, int], Awaitable[Permit]]  # takes the Layer and the priority


@dataclass
class VehicleJobFetch:
    """One tile of a vehicle's job."""

    fetcher: Fetcher
    store: TileStore
    tile: Tile
    priority: int
    vehicle: str
    permit_in_turn: Callable[[], Awaitable[Permit]]

    async def run(self, deadline_s: float) -> Answer | None:
        """None if the tile was stored meanwhile. Raises an Unavailable that says why not now."""
        fetch = None
        try:
            async with asyncio.timeout(deadline_s):
                await self._try_peers()
                while not self._is_stored():
                    if fetch := await self._start_in_turn():
                        await fetch.answered.wait()
                        if not (fetch.was_left_out or isinstance(fetch.answer, LinkChanged)):
                            break
                        await asyncio.wait([fetch.task])
                else:
                    return None
        except TimeoutError:
            cause = "has not come yet" if fetch else "waits behind more urgent work"
            raise JobDeferred(f"{self.tile} {cause}.", BUSY_RETRY_S, self.priority) from None
        await asyncio.wait([fetch.task], timeout=STORE_GRACE_S)
        if isinstance(fetch.answer, Overdue):  # that of a client, whose fetch this one had joined
            raise JobDeferred(str(fetch.answer), BUSY_RETRY_S, self.priority)
        if fetch.answer is None or isinstance(fetch.answer, Unavailable):
            raise fetch.answer or Unreachable("The fetch was stopped before it finished.", 1)
        return fetch.answer

    def _is_stored(self) -> bool:
        return self.store.validators(self.tile) is not None

    async def _try_peers(self) -> None:
        fetcher, tile = self.fetcher, self.tile
        if tile in fetcher.in_flight or not fetcher.peers.can_ask(self.priority):
            return
        offer = (await fetcher.peers.locate([tile], self.priority)).get(tile)
        if offer and tile not in fetcher.in_flight:
            await asyncio.wait([fetcher.start_from_peer(Fetch(tile), offer).task])

    async def _start_in_turn(self) -> Fetch | None:
        """The permit comes first, so that no client joins a fetch that still awaits its turn."""
        fetcher, tile = self.fetcher, self.tile
        if fetch := fetcher.in_flight.get(tile):
            return fetch
        self._raise_if_refused()
        permit = await self.permit_in_turn()
        try:
            if tile not in fetcher.in_flight and not self._is_stored():
                permit.vehicle = self.vehicle
                return fetcher.start(
                    Fetch(tile, may_be_stored=False, priority=self.priority), permit
                )
        except BaseException:
            permit.release()
            raise
        permit.release()
        return fetcher.in_flight.get(tile)

    def _raise_if_refused(self) -> None:
        fetcher, priority = self.fetcher, self.priority
        if refusal := fetcher.refusal_of_job(priority):
            if fetcher.health.closed or fetcher.health.fault or fetcher.link.is_offline:
                raise refusal  # misses fail too, so to the vehicle it is an outage
            raise JobDeferred(str(refusal), RULE_RETRY_S, priority)
        if len(fetcher.in_flight) >= MAX_IN_FLIGHT:
            raise JobDeferred("Too many tiles are being fetched at once.", BUSY_RETRY_S, priority)
