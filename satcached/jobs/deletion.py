"""Deleting a job with its tiles, and how much space that frees."""

from sqlite3 import Connection

from msgspec import Struct

from satcached.base.errors import Conflict, StoreError
from satcached.config.settings import for_layer
from satcached.jobs.service import JobService
from satcached.store.jobs import job_rows, pins
from satcached.store.jobs.job_rows import Job


class JobSize(Struct):
    """Deleting the job frees `bytes_freed`; other jobs pin the rest of `bytes`."""

    id: str
    tiles: int
    bytes: int
    bytes_freed: int
    layers_unavailable: list[str]  # their tiles are neither counted nor deleted


async def size_of(service: JobService, job: Job) -> JobSize:
    parts, sizes = service.parts.of(job), [(0, 0, 0)]
    for part in parts:
        if part.layer and part.record:
            sizes.append(await part.layer.db.read(_measure, part.record.seq))
    tiles, held, freed = map(sum, zip(*sizes, strict=True))
    return JobSize(job.id, tiles, held, freed, [part.name for part in parts if not part.layer])


async def delete(service: JobService, job_id: str) -> JobSize:
    """The record goes last, so that a delete that was broken off can be asked for again."""
    parts = service.parts
    layers = [part.layer for part in parts.of(service.get(job_id)) if part.layer]
    for layer in layers:
        if layer.db.damage:
            raise StoreError(for_layer(layer.name, layer.db.damage))
    job = await service.cancel(job_id)
    for layer in layers:
        await parts.sync(job_id, layer)  # raises if the layer's file still pins the tiles
        await layer.store.write_queue.flushed()
    size = await size_of(service, job)
    await service.discard_tiles(job)
    await parts.node.db.write(_remove, job_id)
    await parts.drop_pruned([job_id])
    return size


def _measure(db: Connection, job: int) -> tuple[int, int, int]:
    """The job's stored tiles, their bytes, and the bytes of those that no other job pins."""
    is_alone = f"NOT EXISTS ({pins.covering('ledger.key')} AND seq != ?1)"
    tiles, held, freed = db.execute(
        f"""SELECT count(*), total(size), total(size) FILTER (WHERE {is_alone})
            FROM job_spans AS own CROSS JOIN ledger ON key BETWEEN own.first AND own.last
            WHERE own.job = ?1""",
        (job,),
    ).fetchone()
    return tiles, int(held), int(freed)


def _remove(db: Connection, job_id: str) -> None:
    if job := job_rows.find(db, job_id):
        if job.pinned or not job.status.is_finished:
            raise Conflict("The job was pinned or started again while it was being deleted.")
        job_rows.delete(db, job.seq)
