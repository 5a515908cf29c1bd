"""What lies ahead of the vehicle: the tiles that it may need, and how soon."""

import asyncio
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from satcached.config.settings import FollowConfig
from satcached.follow.route import FollowedRoute
from satcached.follow.sweep import CLOSE_WITHIN, Leg, Sweep, course_legs
from satcached.follow.tracker import JITTER_M, Motion
from satcached.geo import legs
from satcached.geo.keys import pack
from satcached.geo.tile import LonLat, Tile

MAX_TILES = 3000  # of one zoom, for each of the corridor, the fan and the way home
STEPS_AT_ONCE = 16  # between two pauses for the event loop
NARROWEST_FAN = math.radians(6)  # to each side
WIDEST_FAN = math.radians(45)
# The fan is swept in bands: a share of its width, and how much later such a tile counts.
FAN_BANDS = ((0.5, 3.0), (1.0, 6.0))
# With no stated home, the straight way to the route's start is only a guess, so it is kept coarse.
GUESSED_HOME_COARSER = 3
SLOWEST_MPS = 1.0  # a parked vehicle may start along its route


@dataclass
class Way:
    """The ground ahead of the vehicle: along its route, or else along its course."""

    motion: Motion
    route: FollowedRoute | None  # only while the vehicle is on it
    along_m: float
    config: FollowConfig
    homes: list[LonLat]
    guessed_home: LonLat | None  # only with no `homes`

    @property
    def speed_mps(self) -> float:
        return max(self.motion.speed_mps, SLOWEST_MPS)

    @property
    def ahead_m(self) -> float:
        return (self.speed_mps if self.route else self.motion.speed_mps) * self.config.ahead

    @property
    def spread(self) -> float:
        """How much wider the fan gets, to each side, for each metre."""
        return 0 if self.route else math.sin(min(WIDEST_FAN, NARROWEST_FAN + self.motion.turning))

    def legs(self, start: LonLat, course_m: float) -> Iterator[Leg]:
        """The rest of the route, or else `course_m` along the course."""
        if self.route:
            return self.route.line.legs_from(self.along_m)
        course = self.motion.course
        return iter(()) if course is None else course_legs(start, course, course_m)

    def legs_to(self, home: LonLat) -> Iterator[Leg]:
        start = self.motion.steady_position
        return course_legs(start, legs.course(start, home), legs.distance_m(start, home))


class Needs:
    """For each tile's key, the seconds until it is needed. A less likely tile counts as later."""

    def __init__(self, way: Way, zooms: range) -> None:
        self.seconds: dict[int, float] = {}
        self.sure: set[int] = set()  # those on the course or route, within `ahead`
        self._way, self._zooms = way, zooms

    async def find(self) -> "Needs":
        way, zooms = self._way, self._zooms
        start, ahead_s = way.motion.steady_position, way.config.ahead
        # No vehicle keeps exactly to its line, and `ready_ahead` looks a little beyond the radius.
        radius = way.config.radius + max(JITTER_M, CLOSE_WITHIN * way.config.radius)
        await self._add(zooms, radius, 0, lambda: (), 1, 0)
        await self._add(zooms, radius, 0, lambda: way.legs(start, way.ahead_m), 1, 0)
        self.sure = {key for key, seconds in self.seconds.items() if seconds <= ahead_s}
        for home in way.homes:
            await self._add_line_home(home, zooms)
        if way.guessed_home:
            coarse_zooms = zooms[: max(1, len(zooms) - GUESSED_HOME_COARSER)]
            await self._add_line_home(way.guessed_home, coarse_zooms)
        if way.ahead_m and not way.route:
            for share, lateness in FAN_BANDS:
                spread = share * way.spread
                await self._add(
                    zooms, radius, spread, lambda: way.legs(start, way.ahead_m), lateness, 0
                )
        return self

    async def _add_line_home(self, home: LonLat, zooms: range) -> None:
        config = self._way.config
        await self._add(zooms, config.radius, 0, lambda: self._way.legs_to(home), 1, config.ahead)

    async def _add(
        self,
        zooms: range,
        radius_m: float,
        spread: float,
        way: Callable[[], Iterable[Leg]],
        lateness: float,
        after_s: float,
    ) -> None:
        """One sweep serves the coarser zooms too, unless it has too many tiles to last `ahead`."""
        start, speed = self._way.motion.steady_position, self._way.speed_mps
        for count in range(len(zooms), 0, -1):
            sweep, seen, reached_m = Sweep(zooms[count - 1], radius_m, spread), 0, -1.0
            for n, step in enumerate(sweep.along(start, way())):
                reached_m, seen = step.distance_m, seen + len(step.tiles)
                if seen > MAX_TILES:
                    break
                for tile in step.tiles:
                    self._note(tile, after_s + lateness * reached_m / speed)
                if n % STEPS_AT_ONCE == 0 or len(step.tiles) > STEPS_AT_ONCE:
                    await asyncio.sleep(0)
            if sweep.is_whole or (reached_m >= self._way.ahead_m and reached_m > 0):
                return

    def _note(self, tile: Tile, seconds: float) -> None:
        z, x, y = tile
        while z >= self._zooms.start:
            key = pack(z, x, y)
            if self.seconds.get(key, math.inf) <= seconds:
                return  # and so are its ancestors
            self.seconds[key] = seconds
            z, x, y = z - 1, x >> 1, y >> 1
