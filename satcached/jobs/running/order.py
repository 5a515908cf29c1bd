"""Who may ask for a tile: the most urgent job, then the oldest, then its coarsest zoom.

A job has one place for each of its layers. A layer that cannot fetch holds up only its own places.
"""

import asyncio
import bisect
import heapq
import itertools
import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

from satcached.base.tasks import wait_for_event
from satcached.geo.tile import LonLat
from satcached.layers.layer import CachedLayer
from satcached.links.link import Permit, Urgency

# A source can stall, or change its link, with no event here. Each layer's first place looks again.
RECHECK_S = 0.25
VEHICLE_SEQ = 2**63  # a vehicle's request counts as the newest job of its priority


@dataclass(eq=False)
class QueueEntry:
    """`wake` is set whenever it has cause to look again."""

    seq: int
    priority: int
    zoom: int
    layer: CachedLayer
    wake: asyncio.Event = field(default_factory=asyncio.Event)

    @property
    def is_urgent_enough(self) -> bool:
        return self.priority >= self.layer.min_priority


class JobOrder:
    """Each layer has its own sorted list, so the cost of a tile does not grow with the queue."""

    def __init__(self) -> None:
        self._ranks: dict[QueueEntry, tuple[int, int, int, int]] = {}
        self._by_layer: defaultdict[str, list[QueueEntry]] = defaultdict(list)
        self._joins = itertools.count()
        self.is_following = False
        self.vehicle: LonLat | None = None  # a job along its route is fetched from there onward

    def __iter__(self) -> Iterator[QueueEntry]:
        return heapq.merge(*self._by_layer.values(), key=self._ranks.__getitem__)

    def __len__(self) -> int:
        return len(self._ranks)

    def __contains__(self, place: QueueEntry) -> bool:
        return place in self._ranks

    def join(self, place: QueueEntry) -> None:
        if place not in self:
            self._ranks[place] = (-place.priority, place.seq, place.zoom, next(self._joins))
            bisect.insort(self._by_layer[place.layer.name], place, key=self._ranks.__getitem__)
            self._wake()

    def leave(self, place: QueueEntry) -> None:
        if place in self:
            places = self._by_layer[place.layer.name]
            del places[self._count_before(place, places)], self._ranks[place]
            self._wake()

    def move(self, place: QueueEntry, priority: int, zoom: int) -> None:
        has_moved = (priority, zoom) != (place.priority, place.zoom)
        place.priority, place.zoom = priority, zoom
        if has_moved and place in self:
            self.leave(place)
            self.join(place)

    def ahead_of(self, place: QueueEntry) -> Iterator[QueueEntry]:
        """The places that go before this one, layer by layer. None if it has not joined."""
        for places in self._by_layer.values() if place in self else ():
            if places and self._goes_before(places[0], place):
                yield from itertools.islice(places, self._count_before(place, places))

    def may_ask(self, place: QueueEntry) -> bool:
        if not place.is_urgent_enough:
            return False
        for places in self._by_layer.values() if place in self._ranks else ():
            if places and places[0] is not place and self._goes_before(places[0], place):
                return False
        return place in self._ranks

    async def wait(self, place: QueueEntry) -> None:
        self.join(place)
        while not self.may_ask(place):
            await wait_for_event(place.wake, RECHECK_S if place in self._firsts() else math.inf)

    async def permit_in_turn(self, layer: CachedLayer, priority: int) -> Permit:
        """For one request of another node's job."""
        place = QueueEntry(VEHICLE_SEQ, priority, 0, layer)
        try:
            while True:
                await self.wait(place)
                permit = await layer.fetcher.admit(Urgency.JOB)
                if self.may_ask(place):
                    return permit
                permit.release()
        finally:
            self.leave(place)

    def _goes_before(self, other: QueueEntry, place: QueueEntry) -> bool:
        is_earlier = self._ranks[other] < self._ranks[place]
        return is_earlier and (
            other.layer is place.layer or (other.is_urgent_enough and not other.layer.is_held_up)
        )

    def _count_before(self, place: QueueEntry, places: list[QueueEntry]) -> int:
        return bisect.bisect_left(places, self._ranks[place], key=self._ranks.__getitem__)

    def _firsts(self) -> list[QueueEntry]:
        return [places[0] for places in self._by_layer.values() if places]

    def _wake(self) -> None:
        for place in self._firsts():
            place.wake.set()
