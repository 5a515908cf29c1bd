"""One trip through a whole daemon, in virtual time.

The follower, the link's rules, the fetcher and the SQLite store are the product's. The clock,
the fixes and the source are simulated, and nothing goes over HTTP. Computing takes no time, but
the planner always rests for its longest pause, as on a slow board.
"""

import asyncio
import contextlib
import hashlib
import math
import random
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from unittest import mock

from bench import imagery
from bench.trips import PARKED_S, Trip
from bench.virtual_time import VirtualClock, VirtualLoop
from satcached.base.errors import Unavailable, Unreachable
from satcached.base.meter import Meter
from satcached.base.tasks import working
from satcached.config import config_file
from satcached.config.settings import FollowConfig
from satcached.daemon import daemon
from satcached.follow import follower
from satcached.follow.route import SavedRoute
from satcached.geo.tile import EQUATOR_M, LonLat, Tile, column_of, row_of
from satcached.layers.cached import CachedLayer
from satcached.layers.in_flight import Fetch
from satcached.layers.scheduler import Demand
from satcached.media.tile_data import Answer, TileData, Validators
from satcached.sources.source import Source
from satcached.store.tiles import area_queries, read_queue

DEFAULTS = FollowConfig()
BYTES_PER_S = 32_000
ROUND_TRIP_S = 0.6
SILENCE_S = 30  # in an outage a request hangs for this long, and then fails
PIECES = 4
CLIENT_WAITS_S = 10


class Result(NamedTuple):
    needed: int
    missed: int  # not in the store when first needed
    unserved: int  # nor fetched while the client waited
    bytes_ratio: float


class SimulatedSource(Source):
    """Answers wait in one queue. A small picture stands for the 13 to 19 kB that are counted."""

    origin = "simulated"

    def __init__(self, outages: list[tuple[float, float]]) -> None:
        self.spent = 0
        self._outages, self._free_at = outages, 0.0
        self._media = TileData.checked(imagery.tile(0, 0, 0, 1000)).media

    async def get(self, tile: Tile, validators: Validators | None, meter: Meter) -> Answer:
        now, piece = asyncio.get_running_loop().time, size_of(tile) // PIECES
        await self._fail_if_down(now())
        await asyncio.sleep(ROUND_TRIP_S)
        start = max(self._free_at, now())
        self._free_at = start + PIECES * piece / BYTES_PER_S
        for n in range(1, PIECES + 1):
            await asyncio.sleep(start + n * piece / BYTES_PER_S - now())
            await self._fail_if_down(now())
            self.spent += piece
            meter(piece)
        data = imagery.tile(*tile, 1000)
        return TileData(data, self._media, hashlib.sha256(data).digest())

    async def _fail_if_down(self, now: float) -> None:
        if any(start <= now < end for start, end in self._outages):
            await asyncio.sleep(SILENCE_S)
            raise Unreachable("The link is down.")


def size_of(tile: Tile) -> int:
    return 13_000 + (tile.x * 31 + tile.y * 17) % 61 * 100


def around(position: LonLat, radius_m: float) -> Iterator[tuple[float, Tile]]:
    """The tiles of every zoom within the radius, each with its distance. The planner's geometry
    is not used, since this judges it."""
    for z in range(DEFAULTS.zooms[0], DEFAULTS.zooms[1] + 1):
        tile_m = EQUATOR_M * math.cos(math.radians(position.lat)) / 2**z
        column, row, reach = column_of(position.lon, z), row_of(position.lat, z), radius_m / tile_m
        for x in range(math.floor(column - reach), math.floor(column + reach) + 1):
            for y in range(math.floor(row - reach), math.floor(row + reach) + 1):
                gap = math.hypot(max(x - column, column - x - 1, 0), max(y - row, row - y - 1, 0))
                if gap <= reach:
                    yield gap * tile_m, Tile(z, x % 2**z, y)


class Circle(Demand):
    """Fills a circle: the nearest tile first, which also puts coarse before fine."""

    def __init__(self, layer: CachedLayer, radius_m: float) -> None:
        super().__init__(layer.fetcher)
        self._layer, self._radius_m = layer, radius_m
        self._queue: list[Tile] = []
        self._held: set[Tile] = set()

    def move(self, position: LonLat) -> None:
        near = [each for each in around(position, self._radius_m) if each[1] not in self._held]
        self._queue = [tile for _, tile in sorted(near, reverse=True)]

    async def has_tiles(self) -> bool:
        while not self._queue:
            await asyncio.sleep(1)
        return True

    def next_fetch(self) -> Fetch | None:
        while self._queue:
            tile = self._queue.pop()
            if self._layer.db.read_on_loop(area_queries.is_stored, tile):
                self._held.add(tile)
            elif tile not in self.fetcher.in_flight:
                return Fetch(tile)
        return None


def replay(
    folder: Path, trip: Trip, *, follow: bool = False, route: bool = False, circle_m: float = 0
) -> Result:
    random.seed(1)  # for the pauses between probes
    source = SimulatedSource(trip.outages)
    with (
        tempfile.TemporaryDirectory(dir=folder) as own,
        mock.patch("satcached.layers.layers.open_source", return_value=source),
        mock.patch.object(follower, "TICK_S", follower.LONGEST_PAUSE_S),
        mock.patch.object(read_queue, "WAIT_MS", 60_000),  # no time passes during a read
        asyncio.Runner(loop_factory=VirtualLoop) as runner,
    ):
        path = Path(own, "satcached.toml")
        path.write_text(
            '[server]\nlisten = "127.0.0.1:0"\n[store]\nmin_free_disk = "1MB"\n'
            + ("[follow]\n" if follow else "")
        )
        needed, missed, served = runner.run(_travel(path, trip, route, circle_m))
    return Result(len(needed), missed, missed - served, source.spent / sum(map(size_of, needed)))


async def _travel(
    config: Path, trip: Trip, has_route: bool, circle_m: float
) -> tuple[set[Tile], int, int]:
    needed: set[Tile] = set()
    misses = []
    async with daemon.running(config_file.load(config), VirtualClock()) as running:
        layer, following = running.services.layer, running.services.follower
        circle = Circle(layer, circle_m)
        if following and has_route:
            line = {"type": "LineString", "coordinates": [list(point) for point in trip.route]}
            await following.set_route(SavedRoute.of(line, None))
        async with working([layer.scheduler.serve(circle)] if circle_m else []):
            for second, (position, fix) in enumerate(zip(trip.truth, trip.fixes, strict=True)):
                if following:
                    following.take_fix(fix)
                if circle_m and second % follower.LONGEST_PAUSE_S == 0:
                    circle.move(fix.position)
                for _, tile in around(position, DEFAULTS.radius) if second >= PARKED_S else ():
                    if tile not in needed:
                        needed.add(tile)
                        if not layer.db.read_on_loop(area_queries.is_stored, tile):
                            misses.append(asyncio.create_task(_is_served(layer, tile)))
                await asyncio.sleep(1)
        return needed, len(misses), sum(await asyncio.gather(*misses))


async def _is_served(layer: CachedLayer, tile: Tile) -> bool:
    with contextlib.suppress(Unavailable):
        return bool(await layer.get(tile, CLIENT_WAITS_S))
    return False
