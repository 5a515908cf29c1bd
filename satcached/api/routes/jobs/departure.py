"""One verdict from the pinned jobs, the disk, the link and the problems."""

from satcached.api.routes.system import status
from satcached.api.routes.system.status import Departure, DiskCheck, StatusView, Verdict
from satcached.api.services import Services
from satcached.base.errors import StoreError
from satcached.config.settings import for_layer
from satcached.config.units import format_count, format_size
from satcached.jobs.departure import DepartureCheck
from satcached.jobs.readiness import JobCheck
from satcached.store.jobs.job_rows import Job, Status

MAX_NAMES = 3


async def check(services: Services, *, allow_gaps: bool) -> Departure:
    if DepartureCheck not in services.extensions:
        services.extensions[DepartureCheck] = DepartureCheck(services.jobs)
    pinned: list[JobCheck] = []
    unpinned: list[Job] = []
    faults = []
    try:
        pinned, unpinned = await services.extensions[DepartureCheck].pinned_jobs()
    except StoreError as error:
        faults.append(str(error))
    now = status.snapshot(services)  # after the count, which may have found damage
    for name, layer in services.layers.items():
        if fault := layer.why_unavailable():
            faults.append(for_layer(name, fault))
    problems = list(dict.fromkeys(now.problems + faults))
    verdict, summary = _judge(pinned, problems)
    disk = DiskCheck(
        free_bytes=now.store.free_disk_bytes,
        file_bytes=sum(layer.file_bytes or 0 for layer in now.layers),
        max_size=sum(layer.max_size or 0 for layer in now.layers),
    )
    return Departure(
        ready=verdict == "ready" or (verdict == "gaps" and allow_gaps),
        verdict=verdict,
        summary=summary,
        name=now.name,
        problems=problems,
        warnings=_job_warnings(pinned, unpinned) + _node_warnings(services, now),
        jobs=pinned,
        unpinned_jobs=len(unpinned),
        disk=disk,
        link=now.link,
    )


def _judge(pinned: list[JobCheck], problems: list[str]) -> tuple[Verdict, str]:
    total, reasons = format_count(len(pinned), "pinned job"), []
    if lacking := sum(job.state in ("missing", "unknown") for job in pinned):
        reasons.append(f"{lacking:,} of {total} {'is' if lacking == 1 else 'are'} not on board.")
    if problems:
        reasons.append(f"{format_count(len(problems), 'problem')} must be fixed.")
    elif not pinned:
        reasons.append("No job is pinned, so no area is sure to be on board.")
    if reasons:
        return "not-ready", " ".join(reasons)
    if gaps := sum(job.state == "gaps" for job in pinned):
        return "gaps", f"Nothing more can be fetched, but there are gaps in {gaps:,} of {total}."
    return "ready", f"{total} {'is' if len(pinned) == 1 else 'are'} on board."


def _job_warnings(pinned: list[JobCheck], unpinned: list[Job]) -> list[str]:
    """Whoever started a job that is not pinned may still count on it."""
    warnings = []
    if stale := [job for job in pinned if any(layer.stale for layer in job.layers)]:
        warnings.append(f"Some tiles are older than max_age, but still served: {_names(stale)}.")
    if failed := [job for job in unpinned if job.status is Status.FAILED]:
        warnings.append(f"Failed, and not checked because not pinned: {_names(failed)}.")
    if unfinished := [job for job in unpinned if not job.status.is_finished]:
        warnings.append(f"Unfinished, and not checked because not pinned: {_names(unfinished)}.")
    return warnings


def _node_warnings(services: Services, now: StatusView) -> list[str]:
    warnings = [for_layer(layer.name, text) for layer in now.layers for text in layer.warnings]
    if now.store.free_disk_bytes <= (reserve := services.config.store.min_free_disk):
        warnings.append(
            f"The disk is down to store.min_free_disk ({format_size(reserve)}), "
            "so the store cannot grow."
        )
    return warnings


def _names(jobs: list[JobCheck] | list[Job]) -> str:
    names = ", ".join(job.name or job.id[:8] for job in jobs[:MAX_NAMES])
    return names + (f" and {len(jobs) - MAX_NAMES:,} more" if jobs[MAX_NAMES:] else "")
