"""Whose turn it is to ask for a tile: the most urgent job, then the oldest, then its coarsest zoom.

A job has an entry for each of its layers. A layer that cannot fetch holds up only its own entries.
"""

import asyncio
import bisect
import heapq
import itertools
import math
from collections.abc import Iterator
from typing import Protocol

from satcached.base.tasks import wait_for_event

# A source can stall, or change its link, with no event here. Each layer's first entry looks again.
RECHECK_S = 0.25
# The `seq` of an entry that is no job of this node, among the jobs of its priority.
BEFORE_JOBS, AFTER_JOBS = 0, 2**63


class QueuedLayer(Protocol):
    """What the order must know of a layer."""

    name: str

    @property
    def min_priority(self) -> int: ...

    @property
    def is_held_up(self) -> bool: ...


class QueueEntry:
    """One demand's position in the JobOrder. It counts only between `join` and `leave`.

    A higher `priority` goes first, then a lower `seq`, then a lower `step`, such as a zoom.
    """

    def __init__(
        self, order: "JobOrder", layer: QueuedLayer, priority: int, seq: int, step: int = 0
    ) -> None:
        self.layer, self.priority, self.seq, self.step = layer, priority, seq, step
        self._order = order
        self._woken = asyncio.Event()

    @property
    def is_urgent_enough(self) -> bool:
        return self.priority >= self.layer.min_priority

    def join(self) -> None:
        self._order.add(self)

    def leave(self) -> None:
        self._order.remove(self)

    def move(self, priority: int, step: int) -> None:
        if (priority, step) != (self.priority, self.step):
            self.priority, self.step = priority, step
            if self in self._order:
                self.leave()
                self.join()

    def has_turn(self) -> bool:
        return self.is_urgent_enough and self._order.is_next(self)

    async def wait_for_turn(self) -> None:
        self.join()
        while not self.has_turn():
            await wait_for_event(self._woken, RECHECK_S if self._order.leads(self) else math.inf)

    async def rest(self, timeout_s: float = math.inf) -> None:
        """Leaves the link to others, and waits for `wake`. It may return sooner."""
        self.leave()
        await wait_for_event(self._woken, timeout_s)

    def wake(self) -> None:
        self._woken.set()


class JobOrder:
    """The entries of all layers, in the order of their turns.

    Each layer has its own sorted list, so the cost of a tile does not grow with the queue.
    """

    def __init__(self) -> None:
        self._ranks: dict[QueueEntry, tuple[int, int, int, int]] = {}
        self._by_layer: dict[QueuedLayer, list[QueueEntry]] = {}  # no list is empty
        self._joins = itertools.count()

    def __iter__(self) -> Iterator[QueueEntry]:
        return heapq.merge(*self._by_layer.values(), key=self._ranks.__getitem__)

    def __len__(self) -> int:
        return len(self._ranks)

    def __contains__(self, entry: QueueEntry) -> bool:
        return entry in self._ranks

    def add(self, entry: QueueEntry) -> None:
        if entry not in self._ranks:
            self._ranks[entry] = (-entry.priority, entry.seq, entry.step, next(self._joins))
            entries = self._by_layer.setdefault(entry.layer, [])
            bisect.insort(entries, entry, key=self._ranks.__getitem__)
            self._wake()

    def remove(self, entry: QueueEntry) -> None:
        if entry in self._ranks:
            entries = self._by_layer[entry.layer]
            del entries[self._count_before(entry, entries)], self._ranks[entry]
            if not entries:
                del self._by_layer[entry.layer]
            self._wake()

    def ahead_of(self, entry: QueueEntry) -> Iterator[QueueEntry]:
        """The entries that go before this one, layer by layer. None if it has not joined."""
        for entries in self._by_layer.values() if entry in self._ranks else ():
            if self._goes_before(entries[0], entry):
                yield from itertools.islice(entries, self._count_before(entry, entries))

    def is_next(self, entry: QueueEntry) -> bool:
        if entry not in self._ranks:
            return False
        for entries in self._by_layer.values():
            if entries[0] is not entry and self._goes_before(entries[0], entry):
                return False
        return True

    def leads(self, entry: QueueEntry) -> bool:
        """Whether it is the first of its layer."""
        return entry in self._ranks and self._by_layer[entry.layer][0] is entry

    def _goes_before(self, other: QueueEntry, entry: QueueEntry) -> bool:
        is_earlier = self._ranks[other] < self._ranks[entry]
        return is_earlier and (
            other.layer is entry.layer or (other.is_urgent_enough and not other.layer.is_held_up)
        )

    def _count_before(self, entry: QueueEntry, entries: list[QueueEntry]) -> int:
        return bisect.bisect_left(entries, self._ranks[entry], key=self._ranks.__getitem__)

    def _wake(self) -> None:
        for entries in self._by_layer.values():
            entries[0].wake()
