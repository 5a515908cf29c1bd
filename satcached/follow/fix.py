"""What a position reader hands over."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from satcached.geo.tile import LonLat


class Fix(NamedTuple):
    position: LonLat
    course_deg: float | None = None  # over the ground, clockwise from true north
    speed_mps: float | None = None


class MissingMessage(NamedTuple):
    """A message that following needs, and that the source does not send."""

    name: str
    needed_for: str
    remedy: str


class FixReceiver(Protocol):
    """Whoever takes what a position reader finds. The Follower is one."""

    def take_fix(self, fix: Fix | None) -> bool:
        """None if the source says that it has no fix. False if the fix is not believed."""

    def take_route(self, points: Sequence[LonLat], home: LonLat | None = None) -> None:
        """The source's own route or mission. No points means that it has none."""

    def take_home(self, home: LonLat) -> None:
        """Where the vehicle returns to, with or without a route."""

    def take_missing(self, messages: Sequence[MissingMessage]) -> None:
        """All that are missing at present."""

    def take_trouble(self, trouble: str | None) -> None:
        """Why the source cannot be read, in words with no position or secret; None once it can."""
