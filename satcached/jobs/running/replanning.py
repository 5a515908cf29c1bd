"""A job on a stack means the stack as it is. When that changes, the job is planned again."""

import asyncio
import time

import structlog

from satcached.base.errors import Conflict, Invalid, NotFound, StoreError
from satcached.config.settings import DEFAULT_LAYER
from satcached.jobs.parts import JobParts
from satcached.jobs.planning.stacks import state_of
from satcached.jobs.running.queue import JobQueue
from satcached.jobs.running.widening import LOOK_EVERY_S, RETRY_S, replace_plan
from satcached.store.jobs import job_layers, job_rows
from satcached.store.jobs.job_rows import Job, Status

log = structlog.get_logger()

LONGEST_DELAY_S = 30  # while a member keeps changing
SHARE_OF_TIME = 0.1


async def replan(parts: JobParts, queue: JobQueue, job: Job, *, may_shrink: bool) -> bool:
    """True if the job has changed, and is queued again. Raises Conflict if it could never fit.

    Unless it `may_shrink`, a job that has all that it needs keeps the tiles that are now covered.
    """
    plan = await parts.plan_now(job)
    changes = await parts.changes_for(job, plan)
    if not any(may_shrink or change.is_needed for change in changes):
        return False
    faults = []
    for layer, part, _ in changes:
        try:
            await replace_plan(parts, queue, job, layer, part)
        except StoreError as fault:  # the other members go on, and may make up for this one
            faults.append(fault)
    if faults:
        raise faults[0]
    return True


async def _drop_former_members(parts: JobParts, queue: JobQueue, job: Job) -> None:
    members = (await parts.plan_now(job)).parts
    for part in parts.of(job):
        if part.name not in members and not (part.layer and part.tiles_total):
            if part.layer and part.record and part.name != DEFAULT_LAYER:
                await part.layer.db.write(job_rows.delete, part.record.seq)
            if await parts.node.db.write(job_layers.remove, job.seq, part.name):
                queue.follow(parts.node.db.read_on_loop(job_rows.get, job.id), afresh=True)


async def follow_stacks(parts: JobParts, queue: JobQueue) -> None:
    """Keeps the pinned and the unfinished jobs right. It lets an import or a reload end first."""
    db, waited_s = parts.node.db, 0.0
    followed: object = None
    seen: object = None
    while True:
        await asyncio.sleep(LOOK_EVERY_S)
        try:
            with db.treating_errors_as_damage():
                asked = db.read_on_loop(job_layers.all_asked)
                named = (layer for name, layer in parts.layers.items() if name in asked.names)
                before, seen = seen, (asked, list(parts.layers), state_of(named))
                waited_s = 0 if seen == followed else waited_s + LOOK_EVERY_S
                if waited_s and (seen == before or waited_s >= LONGEST_DELAY_S):
                    began = time.monotonic()
                    await _follow(parts, queue, asked.job_ids)
                    followed, waited_s = seen, 0
                    await asyncio.sleep((time.monotonic() - began) / SHARE_OF_TIME)
        except StoreError:
            await asyncio.sleep(RETRY_S)


async def _follow(parts: JobParts, queue: JobQueue, job_ids: list[str]) -> None:
    faults = []
    for job_id in job_ids:
        job = parts.node.db.read_on_loop(job_rows.find, job_id)
        if job is None or job.status is Status.CANCELLED:
            continue
        if job.pinned or not (job.status.is_finished or job.error):
            try:
                await replan(parts, queue, job, may_shrink=not job.status.is_finished)
                await _drop_former_members(parts, queue, job)
            except (Conflict, Invalid, NotFound) as error:
                log.warning("a job cannot follow its stack", job=job.id, reason=str(error))
            except StoreError as fault:
                faults.append(fault)
    if faults:
        raise faults[0]
