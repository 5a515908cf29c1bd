"""From fixes, which may be wrong or jitter, to the vehicle's motion. A fix costs little here."""

import math
from collections import deque
from typing import NamedTuple

from satcached.follow.fix import Fix
from satcached.geo import legs
from satcached.geo.tile import LonLat

STALE_S = 15.0
JITTER_M = 40.0
# A parked receiver reports some speed too. Below this, only a change of position counts.
SURE_SPEED_MPS = 1.5
FASTEST_MPS = 350.0  # or twice the reported speed, if that is more
JUMP_SLACK_M = 100.0
CONFIRM_JUMP_S = 0.5
STRAIGHT_ENOUGH = 0.7  # net distance over the distance travelled; jitter goes to and fro
COURSES_KEPT = 30


class Motion(NamedTuple):
    position: LonLat
    steady_position: LonLat  # within JITTER_M of `position`, and the same while parked
    course: float | None  # radians clockwise from north
    speed_mps: float  # 0 while parked
    turning: float  # how far, in radians, its recent courses lie from this one on average


class _Seen(NamedTuple):
    at: float
    fix: Fix


class Tracker:
    """Turns fixes into the vehicle's Motion. It doubts a sudden jump, and ignores jitter."""

    def __init__(self, turning_memory_s: float) -> None:
        self.jumps = 0
        self._has_fix = False
        self._last: _Seen | None = None
        self._jump: list[_Seen] = []  # the first and the last of the fixes that agree with a jump
        self._marks: deque[_Seen] = deque(maxlen=3)  # each at least JITTER_M from the one before
        self._courses: deque[tuple[float, float]] = deque(maxlen=COURSES_KEPT)
        self._memory_s = turning_memory_s

    def age_s(self, now: float) -> float | None:
        return None if self._last is None else now - self._last.at

    def take(self, fix: Fix | None, now: float) -> bool:
        """False if the fix is not believed, or not yet."""
        self._has_fix = fix is not None and _is_position(fix.position)
        if fix is None or not self._has_fix:
            self._jump.clear()
            return False
        seen = _Seen(now, _without_nonsense(fix))
        if self._last is None or _can_reach(self._last, seen):
            self._jump.clear()
            self._accept(seen)
        elif self._jump and _can_reach(self._jump[-1], seen):
            self._jump[1:] = [seen]
            self._confirm_jump(now)
        else:
            self.jumps, self._jump = self.jumps + 1, [seen]
        return self._last is seen

    def motion(self, now: float) -> Motion | None:
        """None with no fix, or a stale one."""
        self._confirm_jump(now)
        if self._last is None or not self._has_fix or now - self._last.at > STALE_S:
            return None
        fix, (course, speed) = self._last.fix, self._derived(now)
        if fix.speed_mps is not None and (speed or fix.speed_mps >= SURE_SPEED_MPS):
            speed = fix.speed_mps
        if fix.course_deg is not None:
            course = math.radians(fix.course_deg)
        if course is None or not speed:
            return Motion(fix.position, self._marks[-1].fix.position, course, 0, 0)
        steady = self._marks[-1].fix.position
        return Motion(fix.position, steady, course, speed, self._turning(course, now))

    def _confirm_jump(self, now: float) -> None:
        """Several fixes that agree are no glitch: the earlier ones may have been wrong."""
        if len(self._jump) > 1 and now - self._jump[0].at >= CONFIRM_JUMP_S:
            self._marks.clear()
            self._courses.clear()
            self._accept(self._jump[-1])
            self._jump.clear()

    def _accept(self, seen: _Seen) -> None:
        self._last = seen
        if not self._marks or _distance_m(self._marks[-1], seen) >= JITTER_M:
            self._marks.append(seen)

    def _derived(self, now: float) -> tuple[float | None, float]:
        """The course and speed by the last three marks. The slower leg counts: one may jump."""
        if len(self._marks) < 3:
            return None, 0
        a, b, c = self._marks
        first_m, second_m = _distance_m(a, b), _distance_m(b, c)
        if _distance_m(a, c) < STRAIGHT_ENOUGH * (first_m + second_m):
            return None, 0
        course = legs.course(a.fix.position, c.fix.position)
        has_stopped = self._last is not c and now - c.at > max(2, 3 * (c.at - b.at))
        speed = min(first_m / max(b.at - a.at, 0.01), second_m / max(c.at - b.at, 0.01))
        return course, 0 if has_stopped else min(speed, FASTEST_MPS)

    def _turning(self, course: float, now: float) -> float:
        if not self._courses or now - self._courses[-1][0] >= self._memory_s / COURSES_KEPT:
            self._courses.append((now, course))
        recent = [before for at, before in self._courses if now - at <= self._memory_s]
        return sum(abs(math.remainder(each - course, math.tau)) for each in recent) / len(recent)


def _is_position(position: LonLat) -> bool:
    """Receivers with no fix say 0,0. NaN fails these comparisons."""
    lon, lat = abs(position.lon), abs(position.lat)
    return lon <= 180 and lat <= 90 and max(lon, lat) > 1e-5


def _without_nonsense(fix: Fix) -> Fix:
    position, course, speed = fix
    return Fix(
        position,
        course if course is not None and abs(course) <= 360 else None,
        speed if speed is not None and 0 <= speed <= 10_000 else None,
    )


def _distance_m(a: _Seen, b: _Seen) -> float:
    return legs.distance_m(a.fix.position, b.fix.position)


def _can_reach(before: _Seen, seen: _Seen) -> bool:
    """A jump's own speed may be wrong too, so the lower of the two counts."""
    fastest = max(FASTEST_MPS, 2 * min(before.fix.speed_mps or 0, seen.fix.speed_mps or 0))
    return _distance_m(before, seen) <= JUMP_SLACK_M + fastest * (seen.at - before.at)
