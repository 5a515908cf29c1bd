"""How far the vehicle can go with no link: until a tile within `radius` is not on board."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

from satcached.follow.sweep import Leg, Step, Sweep
from satcached.follow.way import Way
from satcached.geo import legs
from satcached.jobs.check.along_stack import first_gap_in_stack
from satcached.jobs.check.checker import first_gap
from satcached.layers.layer import Layer
from satcached.layers.layers import Layers

# Counting stops after the longest of these two and twice `ahead`, or at this many tiles of a zoom.
COUNTED_S = 3600
COUNTED_M = 20_000
MAX_COUNTED_TILES = 4000
TILES_AT_ONCE = 32  # in one read of the store

End = Literal["missing", "absent", "route-end", "no-course", "not-counted"]


class Ready(NamedTuple):
    """The distance that is on board, and what ends it."""

    metres: float
    ends_at: End


async def ready_ahead(layer: Layer, layers: Layers, way: Way, z: int) -> Ready:
    """Raises StoreError if the layer's file is damaged or gone."""
    for member in layer.members:
        await member.inspect()
    start, radius_m = way.motion.position, way.config.radius
    limit_m = max(COUNTED_M, 2 * way.ahead_m, way.motion.speed_mps * COUNTED_S)
    sweep, reached_m, count = Sweep(z, radius_m, is_close=True), 0.0, 0
    unbroken = _UntilBreak(way.legs(start, limit_m), radius_m)
    for group in _groups(sweep.along(start, iter(unbroken))):
        tiles = [tile for step in group for tile in step.tiles]
        if cached := layers.writable.get(layer.name):
            gap = await first_gap(cached, tiles)
        else:
            gap = await first_gap_in_stack(layer, tiles, layers)
        for step in group:
            if gap and gap.tile in step.tiles:
                return Ready(reached_m, gap.kind)
            reached_m, count = step.distance_m, count + len(step.tiles)
            if reached_m >= limit_m or count >= MAX_COUNTED_TILES:
                return Ready(reached_m, "not-counted")
    if sweep.is_whole and not unbroken.has_break and (way.route or way.motion.course is None):
        return Ready(reached_m, "route-end" if way.route else "no-course")
    return Ready(reached_m, "not-counted")


def _groups(steps: Iterator[Step]) -> Iterator[list[Step]]:
    group, size = [], 0
    for step in steps:
        group.append(step)
        if (size := size + 1 + len(step.tiles)) >= TILES_AT_ONCE:
            yield group
            group, size = [], 0
    yield group


class _UntilBreak:
    """The legs of a way, up to its first break that is wider than `widest_m`.

    Nobody knows how the vehicle gets from the end of one line to the start of another.
    """

    def __init__(self, way: Iterator[Leg], widest_m: float) -> None:
        self._way, self._widest_m = way, widest_m
        self.has_break = False

    def __iter__(self) -> Iterator[Leg]:
        end = None
        for leg in self._way:
            if end and end != leg[0] and legs.distance_m(end, leg[0]) > self._widest_m:
                self.has_break = True
                return
            yield leg
            end = leg[1]
