"""How soon the next request may start, and how fast the bytes come."""

import math
from collections import deque

# Credit that may build up, so that a late timer costs no throughput.
CATCH_UP_S = 0.05

SPEED_MEMORY_S = 10.0
SHARE_MEMORY_S = 5.0
RECENT_S = 5
PACKET_BYTES = 1500


class Pacer:
    """A token bucket that can go negative, since a tile's size is known only afterwards."""

    def __init__(self, now: float) -> None:
        self._rate: float | None = None
        self._balance = 0.0
        self._updated = now

    def set_rate(self, rate: float | None, now: float) -> None:
        self._accrue(now)
        if rate != self._rate:
            self._balance = min(self._balance, 0.0)
        self._rate = rate

    def charge(self, amount: float, now: float) -> None:
        """A negative amount is a refund."""
        if self._rate is not None:
            self._accrue(now)
            self._balance -= amount

    def delay(self, now: float, overdraft: float = 0) -> float:
        if not self._rate:
            return 0.0
        self._accrue(now)
        return max(0.0, -self._balance - overdraft) / self._rate

    def _accrue(self, now: float) -> None:
        if self._rate is None:
            self._balance = 0.0
        else:
            earned = self._balance + (now - self._updated) * self._rate
            self._balance = max(self._balance, min(earned, self._rate * CATCH_UP_S))
        self._updated = now


class Speedometer:
    """Measures how fast a link's bytes arrive."""

    def __init__(self) -> None:
        self._bytes = self._busy_s = 0.0
        self._last_finish = -math.inf
        self._seconds: deque[list[int]] = deque(maxlen=RECENT_S + 1)

    @property
    def capacity(self) -> float | None:
        """Bytes a second while any request is under way; None before the first."""
        return self._bytes / self._busy_s if self._busy_s else None

    def recent(self, now: float) -> float:
        """Bytes a second over the last few whole seconds."""
        return sum(size for at, size in self._seconds if 0 < int(now) - at <= RECENT_S) / RECENT_S

    def record(self, size: int, started: float, now: float) -> None:
        busy = now - max(started, self._last_finish)
        kept = math.exp(-busy / SPEED_MEMORY_S)
        self._bytes = self._bytes * kept + size
        self._busy_s = self._busy_s * kept + busy
        self._last_finish = now
        if not self._seconds or self._seconds[-1][0] != int(now):
            self._seconds.append([int(now), 0])
        self._seconds[-1][1] += size


class LinkShare:
    """The time that tiles took to arrive, over the time that any was under way.

    Tiles that arrive side by side count twice, so no more than this share of the link was used.
    """

    def __init__(self) -> None:
        self.value = self._transfer_s = self._busy_s = 0.0
        self._last_finish = -math.inf

    def record(self, transfer_s: float, started: float, now: float) -> None:
        busy = now - max(started, self._last_finish)
        kept = math.exp(-busy / SHARE_MEMORY_S)
        self._transfer_s = self._transfer_s * kept + transfer_s
        self._busy_s = self._busy_s * kept + busy
        self._last_finish = now
        self.value = self._transfer_s / self._busy_s if self._busy_s else 0


class Arrival:
    """For how long one answer's bytes were arriving, as against being waited for.

    It goes by their mean time of arrival, so a handshake before the answer counts for little.
    """

    def __init__(self) -> None:
        self._size = self._timed = 0
        self._first_at = self._mean_at = 0.0

    def record(self, size: int, now: float) -> None:
        self._size += size
        # The first bytes may be those of the request.
        if size > 0 and self._size > PACKET_BYTES:
            self._first_at = self._first_at if self._timed else now
            self._timed += size
            self._mean_at += (now - self._mean_at) * size / self._timed

    def seconds(self, now: float) -> float:
        if not self._timed:
            return 0
        # The time that the first two packets took is not seen.
        seen_share = max(0.5, 1 - 2 * PACKET_BYTES / self._size)
        return min(2 * (now - self._mean_at), now - self._first_at) / seen_share
