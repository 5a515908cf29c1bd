"""What a position reader hands over."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from satcached.geo.tile import LonLat


class Fix(NamedTuple):
    position: LonLat
    course_deg: float | None = None  # over the ground, clockwise from true north
    speed_mps: float | None = None


class FixReceiver(Protocol):
    """Whoever takes what a position reader finds. The Follower is one."""

    def take_fix(self, fix: Fix | None) -> bool:
        """None if the source says that it has no fix. False if the fix is not believed."""

    def take_route(self, points: Sequence[LonLat], home: LonLat | None = None) -> None:
        """The source's own route or mission. No points means that it has none."""

    def take_trouble(self, trouble: str | None) -> None:
        """Why the source cannot be read, in words with no position or secret; None once it can."""
