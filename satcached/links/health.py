"""Whether a source can be reached, and when to try again if not."""

import math
import random
import time
from collections.abc import Callable

import structlog

from satcached.base.errors import JobDeferred, Throttled, Unreachable

log = structlog.get_logger()

FIRST_PROBE_S = 1.0
LONGEST_PROBE_S = 30.0
# Where each try costs bytes, the wait doubles with each few kB spent, up to a daily allowance.
DOUBLE_AFTER_BYTES = 5000
WASTED_BYTES_PER_DAY = 100_000
LONGEST_DEFERRAL_S = 300
DAY_S = 86400
CLOCK_STEP_S = 60


class SourceHealth:
    """What is known of one source's state: its outage, and the jobs that it has deferred."""

    def __init__(self, wall_clock: Callable[[], float] = time.time) -> None:
        self.fault: Unreachable | None = None
        self.closed: Unreachable | None = None  # by its settings, so no probe can help
        self.probing = False
        self.is_proven = False  # it has sent a tile that can be asked for again
        self.doubt: Unreachable | None = None  # a job found no tile; other requests still go
        self.last_error: str | None = None
        self._deferrals: dict[int, tuple[float, JobDeferred]] = {}  # by priority, with their ends
        self._since = self._retry_at = -math.inf
        self._backoff = FIRST_PROBE_S
        self._wall_clock = wall_clock
        self._wasted = 0  # bytes, in this outage
        self._clock_offset = 0.0  # of the wall clock, when bytes were last wasted

    def delay(self, now: float) -> float:
        """Seconds until a request may go. During a fault, one probe goes at a time."""
        if self.fault is None or self.closed:
            return math.inf if self.closed else 0.0
        if self._wasted and abs(self._wall_clock() - now - self._clock_offset) > CLOCK_STEP_S:
            self.probe_soon()  # a certificate may be valid by the new date
        return math.inf if self.probing else max(0.0, self._retry_at - now)

    def refusal(self, now: float) -> Unreachable | None:
        """The error for a client that cannot wait."""
        if closed := self.closed:
            return Unreachable(str(closed), closed.retry_after, closed.reason)
        wait = self._retry_at - now
        if self.fault is None or (isinstance(self.fault, Throttled) and wait <= 0):
            return None
        if not isinstance(self.fault, Throttled):
            wait = min(wait, LONGEST_PROBE_S)  # much can end a longer wait early
        return Unreachable(str(self.fault), max(1.0, wait), self.fault.reason)

    def set_closed(self, reason: Unreachable | None) -> None:
        self.closed = reason

    def set_proven(self, is_proven: bool) -> None:
        self.is_proven = is_proven

    def set_doubt(self, outage: Unreachable | None) -> None:
        self.doubt = outage

    def note_error(self, message: str) -> None:
        self.last_error = message

    def begin_request(self) -> bool:
        """Returns whether it is a probe, as every request during a fault is."""
        self.probing = self.fault is not None
        return self.probing

    def end_probe(self) -> None:
        self.probing = False

    def defer(self, refusal: JobDeferred, now: float) -> None:
        """Holds back jobs of that priority or less. Misses and more urgent jobs still go."""
        until = now + min(refusal.retry_after, LONGEST_DEFERRAL_S)
        self._deferrals[refusal.priority] = until, refusal.with_traceback(None)

    def deferral(self, now: float) -> JobDeferred | None:
        """The one in force that holds back most jobs."""
        if not self._deferrals:
            return None
        self._deferrals = {key: held for key, held in self._deferrals.items() if now < held[0]}
        return self._deferrals[max(self._deferrals)][1] if self._deferrals else None

    def succeeded(self, started: float) -> None:
        # A request that started before the fault does not show that the fault is over.
        if self.fault and started >= self._since:
            log.info("upstream is back")
            self.fault = None
            self._backoff, self._wasted = FIRST_PROBE_S, 0

    def sent_tile(self, started: float) -> None:
        self.succeeded(started)
        self.is_proven, self.doubt = True, None

    def failed(self, fault: Unreachable, started: float, now: float, cost: int = 0) -> None:
        """`cost` is given for a fault that costs many bytes at each try."""
        if cost:
            self._wasted += cost
            self._clock_offset = self._wall_clock() - now
        if self.fault and started < self._since and not isinstance(fault, Throttled):
            return  # the same outage, seen by another request
        if self.fault is None or self.fault.reason != fault.reason:
            log.warning("upstream is out of reach", state=fault.reason, reason=str(fault))
        if isinstance(fault, Throttled):
            self._retry_at = max(self._retry_at, now + fault.retry_after)
        else:
            # Jitter, so that nodes which lost the same link do not all retry at once.
            self._retry_at = now + max(self._backoff * random.uniform(0.5, 1), self._pause(cost))
            self._backoff = min(2 * self._backoff, LONGEST_PROBE_S)
        self.fault, self._since = fault.with_traceback(None), now

    def probe_soon(self) -> None:
        """Retries soon, after a change that may fix the fault. A provider's own wait is kept."""
        if not isinstance(self.fault, Throttled):
            self._retry_at, self._backoff, self._wasted = -math.inf, FIRST_PROBE_S, 0

    def forget_link(self) -> None:
        """The source is on another link, so an outage of the old one says nothing about it."""
        self.probe_soon()
        if self.fault and self.fault.reason == "link-down":
            self.fault = None

    def _pause(self, cost: int) -> float:
        doubled = 2 ** min(self._wasted / DOUBLE_AFTER_BYTES, math.log2(DAY_S))
        return min(doubled, DAY_S * cost / WASTED_BYTES_PER_DAY)
