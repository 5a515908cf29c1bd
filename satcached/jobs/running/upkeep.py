"""Keeps a layer's file in step with the list of jobs, and replaces its corrupt tiles."""

import asyncio
import contextlib
from sqlite3 import Connection

import structlog

from satcached.base.errors import StoreError
from satcached.base.tasks import wait_for_event
from satcached.geo.keys import tile_of
from satcached.jobs.parts import STORE_RETRY_S, JobParts
from satcached.jobs.running.queue import JobQueue
from satcached.layers.cached import CachedLayer
from satcached.store.jobs import job_rows
from satcached.store.jobs.job_rows import REQUEUED, Job, Status
from satcached.store.tiles import metadata, tile_rows

log = structlog.get_logger()


async def keep_in_step(layer: CachedLayer, parts: JobParts, queue: JobQueue) -> None:
    """At start, and again after a change could not be copied to the layer's file."""
    while not layer.db.damage:
        try:
            with layer.db.treating_errors_as_damage():
                await parts.reconcile(layer, lambda job: queue.follow(job, afresh=True))
        except StoreError:
            await asyncio.sleep(STORE_RETRY_S)
        else:
            await wait_for_event(parts.out_of_step[layer.name])
    await asyncio.Future()


async def replace_corrupt_tiles(layer: CachedLayer, parts: JobParts, queue: JobQueue) -> None:
    """Drops each tile that fails its checksum, and has the jobs that pin it fetch it again."""
    node = parts.node

    def requeue(db: Connection, ids: list[str]) -> list[Job]:
        found = [job for job_id in ids if (job := job_rows.find(db, job_id))]
        ended = [job for job in found if job.status in (Status.COMPLETED, Status.FAILED)]
        requeued = [job_rows.update(db, job, node.clock.wall(), **REQUEUED) for job in ended]
        return requeued + [job for job in found if job.status.is_active]

    while True:
        key = await layer.store.reader.corrupt_keys.get()
        # If this fails, the tile is found again at its next read.
        with contextlib.suppress(StoreError), layer.db.treating_errors_as_damage():
            if layer.db.read_on_loop(_is_corrupt, key):
                layer.losses.note_corrupt_tile(key)
                log.error("a stored tile fails its checksum", tile=str(tile_of(key)))
                # The jobs first, so that no crash leaves one complete without its tile.
                ids = [part.id for part in layer.db.read_on_loop(job_rows.pinning, key)]
                requeued = await node.db.write(requeue, ids)
                try:
                    await layer.db.write(_remove_if_corrupt, key)
                finally:
                    for job in requeued:
                        queue.follow(job, afresh=True)
                # A runner that was stopped just now may have completed its job first.
                for job in await node.db.write(requeue, ids):
                    queue.follow(job, afresh=True)
        layer.store.reader.corrupt_keys.task_done()


def _is_corrupt(db: Connection, key: int) -> bool:
    db.execute("PRAGMA shrink_memory")  # this connection may still have the good pages in memory
    try:
        tile_rows.read(db, key)
    except tile_rows.ChecksumError:
        return True
    return False


def _remove_if_corrupt(db: Connection, key: int) -> None:
    if _is_corrupt(db, key):  # else it was replaced in the meantime
        tile_rows.remove(db, key)
        metadata.follow_tiles(db)
