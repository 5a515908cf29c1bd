"""Picks the fixes to pass on: those of one device at a time, and only while they are fresh.

A fix's time is never compared with the machine's clock, since either may be wrong. It is fresh
if its time or position has just changed. So a device's first fix, of unknown age, does not count.
"""

import math
from collections.abc import Hashable

from satcached.base.bounded import BoundedDict
from satcached.base.clock import Clock
from satcached.follow.fix import Fix, FixReceiver
from satcached.follow.tracker import STALE_S

MAX_DEVICES = 16
FIXES_REMEMBERED = 4  # a multiplexer may repeat several old ones in turn
SAME_FIX_S = 1.0  # one fix may come in several reports, the later ones with course and speed
HOLD_S = 3.0  # for this long, what a device said still holds


class FixSelector:
    """The filter between a reader and its receiver. A reader offers it every report."""

    def __init__(self, receiver: FixReceiver, clock: Clock) -> None:
        self.now = clock.monotonic
        self._receiver = receiver
        self._first_seen = BoundedDict[Hashable, BoundedDict[Hashable, float]](MAX_DEVICES)
        self._device: Hashable = None
        self._fix_at = -math.inf
        self._is_estimate = False
        self._no_fix_at = BoundedDict[Hashable, float](MAX_DEVICES)
        self._contradicted_at = -math.inf  # the device's last "no fix" before its last fix

    def offer(
        self, device: Hashable, fix: Fix | None, time: Hashable, *, is_estimate: bool = False
    ) -> None:
        """`time` is the device's own, in any form. With none, a repeat cannot be recognised."""
        now = self.now()
        if fix is None or fix.position == (0, 0):
            self._take_no_fix(device, now)
            return
        is_its_turn = device == self._device or now - self._fix_at > HOLD_S
        is_fresh = not time or self._is_fresh(device, (time, fix.position), now)
        if is_fresh and (is_its_turn or (self._is_estimate and not is_estimate)):
            self._device, self._fix_at, self._is_estimate = device, now, is_estimate
            self._contradicted_at = self._no_fix_at.get(device, -math.inf)
            self._receiver.take_fix(fix)

    def _take_no_fix(self, device: Hashable, now: float) -> None:
        """Two receivers may have one name. Then fixes and "no fix" alternate, and the fixes win."""
        self._no_fix_at[device] = now
        is_lost = device == self._device and now - self._contradicted_at > STALE_S
        if is_lost or now - self._fix_at > STALE_S:
            self._fix_at = -math.inf
            self._receiver.take_fix(None)

    def _is_fresh(self, device: Hashable, report: Hashable, now: float) -> bool:
        seen = self._first_seen.get(device) or BoundedDict(FIXES_REMEMBERED)
        if not seen or device != self._device:
            self._first_seen[device] = seen
        if report not in seen:
            seen[report] = now if seen else -math.inf
        return now - seen[report] < SAME_FIX_S
