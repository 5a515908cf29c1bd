"""Usage that is written to the disk before it is spent."""

import asyncio
from collections.abc import Callable

from satcached.base.tasks import wait_for_event
from satcached.config.settings import LinkConfig
from satcached.links.budget import Budget

SAVE_EVERY_S = 2.0  # while bytes are spent
IDLE_S = 60.0  # then it is given back, so that a power cut costs nothing
# A step lasts for this much traffic. It is the most that a kill adds to the true usage.
STEP_S = 5.0
LEAST_STEP_BYTES = 50_000
MOST_STEP_SHARE = 0.05  # of the smaller budget
RENEW_AT = 0.75  # of a step, so that requests seldom wait for the disk


class UsageReservation:
    """The bytes that a link with a budget may spend before its usage must be saved again.

    A start after a kill or a power cut counts them as spent. Each save replaces the one that a
    link with no budget makes every second.
    """

    def __init__(
        self,
        budget: Budget,
        limits: LinkConfig,
        expected: Callable[[], float],
        on_saved: Callable[[], None],
    ) -> None:
        """`expected` gives the likely cost of the requests in flight."""
        self.limits = limits
        self._node, self._budget, self._now = budget.node, budget, budget.node.clock.monotonic
        self._expected, self._on_saved = expected, on_saved
        self._task: asyncio.Task[None] | None = None
        self._is_due = asyncio.Event()
        self._asked = 0.0  # by the request that waits for the next save
        # What the disk holds: for which day, and up to which total.
        self._day_ends_at = self._saved_up_to = self._renew_at = 0.0
        budget.note_spent = self._note_spent
        budget.node.on_close[budget.key] = self.give_back

    @property
    def room(self) -> float:
        """What is reserved, and neither spent nor expected."""
        return self._unspent() - self._expected()

    def covers(self, size: float) -> bool:
        """Whether one more request may start. If not, more is reserved, and `on_saved` tells."""
        if self.room >= size:
            return True
        self._asked = max(self._asked, size)
        self._is_due.set()
        if self._task is None and self._budget.note_spent:
            self._task = asyncio.create_task(self._keep_saving())
        return False

    def _note_spent(self) -> bool:
        """False if the disk does not cover these bytes."""
        is_covered = self._unspent() >= 0
        if not is_covered or self._budget.usage.total >= self._renew_at:
            self._is_due.set()
        return is_covered

    def give_back(self) -> None:
        """For good: at a clean stop, or when the link has no budget any more."""
        self._budget.note_spent = None
        if self._task:
            self._task.cancel()
            self._release()

    def _unspent(self) -> float:
        usage = self._budget.usage
        is_today = usage.day.ends_at == self._day_ends_at
        return self._saved_up_to - usage.total if is_today else -1

    async def _keep_saving(self) -> None:
        total, saved_at = self._budget.usage.total, self._now()
        while True:
            await wait_for_event(self._is_due, SAVE_EVERY_S)
            spent, seconds = self._budget.usage.total - total, self._now() - saved_at
            if spent or self._asked:
                total, saved_at = total + spent, self._now()
                await self._reserve(spent / max(seconds, 0.001))
            elif seconds >= IDLE_S and not self._expected():
                self._release()
                return

    async def _reserve(self, rate: float) -> None:
        usage, limits = self._budget.usage, self.limits
        smaller = min(s for s in (limits.daily_budget, limits.monthly_budget) if s is not None)
        step = min(max(rate * STEP_S, LEAST_STEP_BYTES), smaller * MOST_STEP_SHARE)
        # A kill must not take what is kept for clients, nor show more than the budget.
        left = self._budget.left(limits, with_reserve=False)
        left = left if left > 0 else self._budget.left(limits, with_reserve=True)
        needed = self._expected() + self._asked
        up_to = usage.total + int(max(needed, min(needed + step, left))) + 1
        day_ends_at, self._renew_at = usage.day.ends_at, usage.total + step * RENEW_AT
        # Either figure may be on the disk until the write has ended.
        usage.reserved_up_to, self._saved_up_to = up_to, min(self._saved_up_to, up_to)
        await self._node.save_if_possible(self._budget.key, usage)
        self._day_ends_at, self._saved_up_to, self._asked = day_ends_at, up_to, 0
        if self._unspent() >= 0 and usage.total < self._renew_at:
            self._is_due.clear()
        self._on_saved()

    def _release(self) -> None:
        self._task, usage = None, self._budget.usage
        self._saved_up_to = usage.reserved_up_to = 0
        self._node.save_soon(self._budget.key, usage)
