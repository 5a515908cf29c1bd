"""Deleting a job or a layer with its tiles, and what that frees and takes from others."""

import contextlib
import json
from collections import Counter
from collections.abc import Collection
from sqlite3 import Connection

from msgspec import Struct

from satcached.base.errors import Conflict, NotFound, StoreError
from satcached.config.settings import for_layer
from satcached.config.units import format_count
from satcached.jobs.service import JobService
from satcached.layers.creation import LayerCreator
from satcached.store.jobs import job_layers, job_rows, pins
from satcached.store.jobs.job_rows import Job

MAX_NAMED = 5  # jobs in a warning

# In these, ?1 is the job and ?2 lists the keys that are kept for a followed vehicle.
_NO_OTHER_PIN = f"NOT EXISTS ({pins.covering('ledger.key')} AND seq != ?1)"
_IS_AHEAD = "ledger.key IN (SELECT value FROM json_each(?2))"


class SharedTiles(Struct):
    """An unpinned job, and how many of its tiles go when another job is deleted."""

    id: str
    name: str | None
    tiles: int


class JobSize(Struct):
    """Deleting the job frees `bytes_freed`. `warning` tells of the jobs that it `takes_from`.

    `bytes_kept_ahead` stay for a followed vehicle, and other jobs pin the rest of `bytes`.
    """

    id: str
    tiles: int
    bytes: int
    bytes_freed: int
    bytes_kept_ahead: int
    layers_unavailable: list[str]  # their tiles are neither counted nor deleted
    takes_from: list[SharedTiles]
    warning: str | None


class LayerSize(Struct):
    """What goes with a layer. A stack has no file; the counts are null if they cannot be read."""

    name: str
    file: str | None
    tiles: int | None
    file_bytes: int | None
    jobs: list[str]  # their ids


async def size_of(service: JobService, job: Job) -> JobSize:
    parts, sizes, lost = service.parts.with_own_tiles(job), [(0, 0, 0, 0)], Counter[str]()
    for part in parts:
        if part.layer and part.record:
            db, kept = part.layer.db, part.layer.store.housekeeping.kept
            sizes.append(await db.read(_measure, part.record.seq, kept))
            lost.update(await db.read(_lost_by_others, part.record.seq, kept))
    tiles, held, freed, ahead = map(sum, zip(*sizes, strict=True))
    others = await service.parts.node.db.read(_with_names, lost)
    unavailable = [part.name for part in parts if not part.layer]
    return JobSize(job.id, tiles, held, freed, ahead, unavailable, others, _warning(others))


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


async def size_of_layer(service: JobService, creator: LayerCreator, name: str) -> LayerSize:
    """Raises if the layer cannot be deleted."""
    layer, db = creator.removable(name), service.parts.node.db
    view, path = layer.view(), layer.config.path
    ids = await db.read(job_layers.job_ids, name)
    on_stack = await db.read(job_layers.job_ids, job_layers.ASKED + name)
    if shared := await db.read(_with_several_layers, [*{*ids, *on_stack}]):
        named = ", ".join(job.name or job.id[:8] for job in shared[:MAX_NAMED])
        raise Conflict(f"Layer {name} shares jobs with other layers: {named}. Delete those first.")
    return LayerSize(name, str(path) if path else None, view.tiles, view.file_bytes, ids)


async def delete_layer(service: JobService, creator: LayerCreator, name: str) -> LayerSize:
    """The file goes before the jobs, since that is quicker than deleting their tiles."""
    size = await size_of_layer(service, creator, name)

    async def delete_jobs() -> None:
        for job_id in await service.parts.node.db.read(job_layers.job_ids, name):
            with contextlib.suppress(NotFound):
                await delete(service, job_id)

    await creator.remove(name, delete_jobs)
    return size


def _with_several_layers(db: Connection, ids: list[str]) -> list[Job]:
    jobs = (job_rows.get(db, job_id) for job_id in ids)
    return [job for job in jobs if job_layers.of_job(db, job)[1:] or job_layers.asked(db, job)]


def _measure(db: Connection, job: int, kept: Collection[int]) -> tuple[int, int, int, int]:
    """The job's stored tiles, their bytes, the bytes that would go, and those kept ahead."""
    tiles, held, alone, ahead = db.execute(
        f"""SELECT count(*), total(size), total(size) FILTER (WHERE {_NO_OTHER_PIN}),
                total(size) FILTER (WHERE {_IS_AHEAD} AND {_NO_OTHER_PIN})
            FROM job_spans AS own CROSS JOIN ledger ON key BETWEEN own.first AND own.last
            WHERE own.job = ?1""",
        (job, json.dumps(list(kept))),
    ).fetchone()
    return tiles, int(held), int(alone - ahead), int(ahead)


def _lost_by_others(db: Connection, job: int, kept: Collection[int]) -> dict[str, int]:
    """By id, how many tiles each other job would lose. Only the overlaps of spans are read."""
    rows = db.execute(
        f"""SELECT loser.id, count(*) FROM job_spans AS own
            CROSS JOIN job_spans AS other INDEXED BY spans_by_key
                ON other.first BETWEEN (own.first >> 24 << 24) AND own.last
                AND other.last >= own.first AND other.job != ?1
            CROSS JOIN jobs AS loser ON loser.seq = other.job AND NOT loser.pinned
            CROSS JOIN ledger
                ON ledger.key BETWEEN max(own.first, other.first) AND min(own.last, other.last)
            WHERE own.job = ?1 AND NOT {_IS_AHEAD} AND {_NO_OTHER_PIN} GROUP BY loser.id""",
        (job, json.dumps(list(kept))),
    )
    return dict(rows.fetchall())


def _with_names(db: Connection, lost: Counter[str]) -> list[SharedTiles]:
    found = ((job_rows.find(db, job_id), tiles) for job_id, tiles in lost.most_common())
    return [SharedTiles(job.id, job.name, tiles) for job, tiles in found if job]


def _warning(others: list[SharedTiles]) -> str | None:
    if not others:
        return None
    named = ", ".join(
        f"{format_count(job.tiles)} of job {job.id[:8]}" + (f" ({job.name})" if job.name else "")
        for job in others[:MAX_NAMED]
    )
    more = f", and tiles of {len(others) - MAX_NAMED:,} more" if others[MAX_NAMED:] else ""
    return f"This also takes tiles of unpinned jobs: {named}{more}. Pin a job to keep its tiles."


def _remove(db: Connection, job_id: str) -> None:
    if job := job_rows.find(db, job_id):
        if job.pinned or not job.status.is_finished:
            raise Conflict("The job was pinned or started again while it was being deleted.")
        job_rows.delete(db, job.seq)
