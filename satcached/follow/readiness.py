"""How far the vehicle can go with no link: until a tile within `radius` is not in the store."""

from collections.abc import Iterator
from sqlite3 import Connection
from typing import Literal, NamedTuple

from satcached.follow.sweep import Leg, Step, Sweep
from satcached.follow.way import Way
from satcached.geo import legs
from satcached.geo.tile import Tile
from satcached.layers.layer import CachedLayer
from satcached.store.tiles import area_queries

# Counting stops after the longest of these two and twice `ahead`, or at this many tiles of a zoom.
COUNTED_S = 3600
COUNTED_M = 20_000
MAX_COUNTED_TILES = 4000
TILES_AT_ONCE = 32  # in one read of the store

End = Literal["missing", "absent", "route-end", "no-course", "not-counted"]


class Ready(NamedTuple):
    metres: float
    ends_at: End


async def ready_ahead(layer: CachedLayer, way: Way, z: int) -> Ready:
    start, radius_m = way.motion.position, way.config.radius
    limit_m = max(COUNTED_M, 2 * way.ahead_m, way.motion.speed_mps * COUNTED_S)
    sweep, reached_m, count = Sweep(z, radius_m, is_close=True), 0.0, 0
    steps = sweep.along(start, _until_gap(way.legs(start, limit_m), radius_m))
    for group in _groups(steps):
        tiles = [tile for step in group for tile in step.tiles]
        missing = await layer.db.read(_first_missing, tiles)
        for step in group:
            if missing and missing in step.tiles:
                has_none = layer.store.absent_for_s(missing) is not None
                is_missing = layer.extent.contains(missing) and not has_none
                return Ready(reached_m, "missing" if is_missing else "absent")
            reached_m, count = step.distance_m, count + len(step.tiles)
            if reached_m >= limit_m or count >= MAX_COUNTED_TILES:
                return Ready(reached_m, "not-counted")
    if sweep.is_whole and (way.route or way.motion.course is None):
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


def _first_missing(db: Connection, tiles: list[Tile]) -> Tile | None:
    """Runs off the event loop, since the ground ahead is seldom in the page cache."""
    return next((tile for tile in tiles if not area_queries.is_stored(db, tile)), None)


def _until_gap(way: Iterator[Leg], widest_m: float) -> Iterator[Leg]:
    """Nobody knows how the vehicle gets from the end of one line to the start of another."""
    end = None
    for leg in way:
        if end and end != leg[0] and legs.distance_m(end, leg[0]) > widest_m:
            return
        yield leg
        end = leg[1]
