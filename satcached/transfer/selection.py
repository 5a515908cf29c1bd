"""Which tiles an export takes, and the area that it then stands for."""

from collections.abc import Iterator
from sqlite3 import Connection
from typing import NamedTuple

from msgspec.structs import replace

from satcached.base.errors import NotFound
from satcached.geo.span import Span
from satcached.geo.tile import MAX_ZOOM, Box
from satcached.jobs.planning.plan import AreaSpec, make_plan
from satcached.store.jobs import job_rows
from satcached.store.jobs.job_rows import Job
from satcached.store.tiles import area_queries
from satcached.transfer import area
from satcached.transfer.area import ExportedArea
from satcached.transfer.tasks import ExportTask, Zooms

WORLD = Box(-180, -90, 180, 90)


class Selection(NamedTuple):
    """The tiles of an export, and what its file will say of them."""

    spans: list[Span]  # the stored tiles among these are written
    area: ExportedArea | None


def select(db: Connection, task: ExportTask) -> Selection:
    zooms = task.zooms or (0, MAX_ZOOM)
    if task.job_id:
        only_layer = task.layer if task.is_part_of_job else None
        spans, wanted = _of_job(db, find_job(db, task.job_id), zooms, only_layer)
    elif task.box:
        spans, wanted = _of_box(db, task.box, zooms, is_every_zoom_wanted=task.zooms is not None)
    else:
        spans, wanted = _of_store(db, zooms)
    return Selection(spans, _without_absent_above(wanted, task.max_zoom) if wanted else None)


def find_job(db: Connection, job_id: str) -> Job:
    if (job := job_rows.find(db, job_id)) is None:
        raise NotFound("Its file holds nothing of this job, so there is nothing to export.")
    return job


def _of_job(db: Connection, job: Job, zooms: Zooms, only_layer: str | None) -> Selection:
    """Some zooms or one layer of a job get their own name, so they never pass for all of it."""
    every = job_rows.spans(db, job.seq)
    columns = [span for span in every if zooms[0] <= span.z <= zooms[1]]
    name, limits = job.name, [f"layer {only_layer}"] if only_layer else []
    if columns and len(columns) < len(every):
        low, high = columns[0].z, columns[-1].z
        limits.append(f"zoom {low}" if low == high else f"zoom {low}-{high}")
    if name and limits:
        suffix = f" ({', '.join(limits)})"
        name = name[: 200 - len(suffix)] + suffix
    wanted = _describe(db, area.union(columns))
    broken_off = max(0, job.tiles_total - area.size_of(every))  # what an import did not bring
    unlisted = wanted.unlisted + broken_off
    return Selection(columns, replace(wanted, name=name, bbox=job.box, unlisted=unlisted))


def _of_box(db: Connection, box: Box, zooms: Zooms, *, is_every_zoom_wanted: bool) -> Selection:
    """Unless zooms were asked for, the area has those at which a tile is stored or pinned there."""
    plan = make_plan(AreaSpec(box), *zooms)
    in_use = {z for z, count in area_queries.count(db, plan.spans).items() if count.stored}
    for span in () if is_every_zoom_wanted else plan.spans:
        if any(map(span.intersection, _pinned_columns(db, (span.z, span.z)))):
            in_use.add(span.z)
    spans = [span for span in plan.spans if is_every_zoom_wanted or span.z in in_use]
    return Selection(spans, replace(_describe(db, spans), bbox=plan.box))


def _of_store(db: Connection, zooms: Zooms) -> Selection:
    """The area is that of the pinned jobs together, without their names."""
    spans = area.union(_pinned_columns(db, zooms))
    return Selection(
        make_plan(AreaSpec(WORLD), *zooms).spans, _describe(db, spans) if spans else None
    )


def _without_absent_above(wanted: ExportedArea, max_zoom: int) -> ExportedArea:
    """There the upstream was never asked: the word comes from this node's configuration."""
    unasked = area.size_of(span for span in wanted.absent if span.z > max_zoom)
    absent = [span for span in wanted.absent if span.z <= max_zoom]
    return replace(wanted, absent=absent, missing=wanted.missing + unasked)


def _pinned_columns(db: Connection, zooms: Zooms) -> Iterator[Span]:
    for job in job_rows.page(db, None, None, -1):
        for z in range(zooms[0], zooms[1] + 1) if job.pinned else ():
            yield from job_rows.spans(db, job.seq, z)


def _describe(db: Connection, spans: list[Span]) -> ExportedArea:
    lacking = area.size_of(spans) - sum(
        count.stored for count in area_queries.count(db, spans).values()
    )
    if len(spans) > area.MAX_SPANS or not area.fits_a_job(spans):
        return ExportedArea(unlisted=lacking)
    absent, absent_at = area.absent_within(db, spans) if lacking else ([], 0)
    missing = lacking - area.size_of(absent)
    return ExportedArea(spans=spans, absent=absent, absent_at=absent_at, missing=missing)
