"""A job's tiles in chunks, the most useful first."""

import asyncio
import functools
import itertools
from collections.abc import AsyncIterator, Callable, Iterator, Sequence

import msgspec

from satcached.geo import legs
from satcached.geo.area import Area
from satcached.geo.order import walk, walk_onward
from satcached.geo.span import Span
from satcached.geo.tile import LonLat, Tile
from satcached.jobs.planning.plan import AreaSpec
from satcached.store.db.database import Database
from satcached.store.jobs import job_rows
from satcached.store.jobs.job_rows import Job

CHUNK = 512
CHUNK_WHILE_FOLLOWING = 64  # the vehicle's position is looked at between chunks
START_AGAIN_M = 2000

VehiclePosition = Callable[[], LonLat | None]  # gives None while there is no fix


async def chunks(
    db: Database, job: Job, vehicle: VehiclePosition | None = None
) -> AsyncIterator[list[Tile]]:
    """All of a job's tiles, coarse zooms first.

    If the job has lines, the tiles ahead of the vehicle also come first, and again whenever the
    vehicle has moved on. So a tile may come more than once.
    """
    spec = await db.read(job_rows.area, job.seq)
    area = await asyncio.to_thread(msgspec.json.decode(spec, type=AreaSpec).build) if spec else None
    everything = functools.partial(walk, area)
    if not (vehicle and area and area.shapes and area.shapes.lines):
        async for chunk in _by_zoom(db, job, everything, CHUNK):
            yield chunk
        return
    start: LonLat | None = None

    def has_moved() -> bool:
        position = vehicle()
        return bool(position and (not start or legs.distance_m(start, position) > START_AGAIN_M))

    async for chunk in _by_zoom(db, job, everything, CHUNK_WHILE_FOLLOWING):
        while has_moved() and (start := vehicle()):
            onward = functools.partial(_onward, area, start)
            async for ahead in _by_zoom(db, job, onward, CHUNK_WHILE_FOLLOWING):
                yield ahead
                if has_moved():
                    break
        yield chunk


def _onward(area: Area, position: LonLat, spans: Sequence[Span]) -> Iterator[Tile]:
    return walk_onward(area, spans, position)


async def _by_zoom(
    db: Database, job: Job, order_of: Callable[[Sequence[Span]], Iterator[Tile]], size: int
) -> AsyncIterator[list[Tile]]:
    for z, _ in await db.read(job_rows.tiles_by_zoom, job.seq):
        spans = await db.read(job_rows.spans, job.seq, z)
        order = await asyncio.to_thread(order_of, spans) if spans else iter(())
        while chunk := await asyncio.to_thread(_next_chunk, order, size):
            yield chunk


def _next_chunk(order: Iterator[Tile], size: int) -> list[Tile]:
    return list(itertools.islice(order, size))
