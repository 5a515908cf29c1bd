"""Setting jobs right after a repair: lost areas are drawn again, and lost tiles queued."""

import contextlib
from sqlite3 import Connection

import msgspec

from satcached.base.errors import Invalid, StoreError
from satcached.config.settings import for_layer
from satcached.jobs.parts import has_lost_area
from satcached.jobs.planning.plan import AreaSpec, plan_within
from satcached.layers.cached import CachedLayer
from satcached.store.jobs import job_layers, job_rows
from satcached.store.jobs.job_rows import REQUEUED, Job, Status
from satcached.store.tiles import area_queries

AREA_LOST = "The job's area was lost when the store was damaged; make the job again."


def recover_jobs(db: Connection, now: float) -> int:
    """Returns how many pinned tiles are queued to be fetched again."""
    queued = 0
    for job in job_rows.page(db, None, None, -1):
        if job.error and not job_rows.has_spans(db, job.seq):
            continue  # it was refused
        if not _has_its_area(db, job):
            job_rows.update(db, job, now, status=Status.FAILED, error=AREA_LOST, finished_at=now)
            continue
        lost = job.tiles_total - sum(area_queries.count_job(db, job.seq, area_queries.Cutoffs()))
        if lost and job.pinned and job.status in (Status.COMPLETED, Status.FAILED):
            job_rows.update(db, job, now, **REQUEUED)
            queued += lost
        elif job.pinned and job.status.is_active:  # a stop may leave a finished job's part so
            queued += max(0, lost - job.tiles_left - job.tiles_failed)
    return queued


async def follow_repairs(layer: CachedLayer) -> None:
    """When a layer is opened, before its parts are matched to their jobs, which undoes a repair.

    A repair changes only the layer's own file. A job that has ended is queued again if its part
    is queued or has lost its area, and fails if its part has failed. That also covers a file
    restored from an older backup.
    """
    node = layer.store.node

    def follow(db: Connection, job_id: str, part: Job, can_fetch: bool) -> None:
        failure = {"status": Status.FAILED, "error": for_layer(layer.name, part.error or "")}
        changes = REQUEUED if can_fetch else failure
        job_rows.update(db, job_rows.get(db, job_id), node.clock.wall(), **changes)

    with contextlib.suppress(StoreError), layer.db.treating_errors_as_damage():
        read = layer.db.read_on_loop
        for part in read(job_rows.active) + read(job_rows.page, None, Status.FAILED, -1):
            job = node.db.read_on_loop(job_rows.find, part.id)
            has_ended = job and job.status in (Status.COMPLETED, Status.FAILED)
            if job and has_ended and job.pinned and job.status is not part.status:
                can_fetch = part.status.is_active or read(has_lost_area, part)
                await node.db.write(follow, job.id, part, can_fetch)


def _has_its_area(db: Connection, job: Job) -> bool:
    if sum(tiles for _, tiles in job_rows.tiles_by_zoom(db, job.seq)) == job.tiles_total:
        return True
    extent = job_layers.own(db, job).extent
    try:
        spec = msgspec.json.decode(job_rows.area(db, job.seq) or b"", type=AreaSpec)
        plan = plan_within(spec, job.min_zoom, job.max_zoom, extent)
        if plan.tiles_total != job.tiles_total:  # release 1.0.0 took each edge the short way
            spec = msgspec.structs.replace(spec, short_edges=True)
            plan = plan_within(spec, job.min_zoom, job.max_zoom, extent)
    except (ValueError, TypeError, Invalid):
        return False
    if plan.tiles_total != job.tiles_total:
        return False
    job_rows.replace_spans(db, job.seq, plan.spans)
    return True
