"""The departure check: is every pinned job on board? It counts the store, and trusts no status."""

import asyncio
import errno
from pathlib import Path
from sqlite3 import Connection

from satcached.base import disk
from satcached.base.errors import StoreError
from satcached.config.settings import for_layer
from satcached.config.units import format_count, format_duration
from satcached.jobs import coverage
from satcached.jobs.coverage import Tally
from satcached.jobs.parts import Part
from satcached.jobs.readiness import JobCheck, LayerCheck, State, assess, ranges
from satcached.jobs.service import JobService
from satcached.layers.layer import CachedLayer
from satcached.store.jobs import job_rows
from satcached.store.jobs.job_rows import Job, Status

_WORST_FIRST: tuple[State, ...] = ("unknown", "missing", "gaps", "on-board")
# No log, or a medium that cannot be written: nothing waits to be flushed.
_NOTHING_TO_FLUSH = (errno.ENOENT, errno.EROFS, errno.EINVAL)


class DepartureCheck:
    def __init__(self, service: JobService) -> None:
        self._parts, self._queue = service.parts, service.queue
        self._layers, self._node = service.parts.layers, service.parts.node
        self._counting = asyncio.Lock()  # one reader thread stays free for the jobs
        self._tallies: dict[str, tuple[object, dict[int, Tally]]] = {}

    async def pinned_jobs(self) -> tuple[list[JobCheck], list[Job]]:
        """The pinned jobs, the worst first, and the other jobs. Raises StoreError."""
        async with self._counting:
            every, checks = await self._node.db.read(job_rows.page, None, None, -1), []
            for job in every:
                if job.pinned:
                    checks.append(await self._check(job))
                    await asyncio.sleep(0)
        checks.sort(key=lambda check: _WORST_FIRST.index(check.state))
        return checks, [job for job in every if not job.pinned]

    async def _check(self, job: Job) -> JobCheck:
        counted = [await self._check_part(job, part) for part in self._parts.of(job)]
        layers = [layer for layer, _ in counted]
        zooms = coverage.summed(zoom for _, tally in counted for zoom in tally.zooms)
        found = assess(zooms, sum(layer.tiles_total for layer in layers))
        state = min((layer.state for layer in layers), key=_WORST_FIRST.index)
        reasons = [layer.reason for layer in layers if layer.reason]
        # An import learns its whole area only at its end.
        if state in ("gaps", "on-board") and (job.status is Status.IMPORTING or not found.complete):
            state = "missing"
            reasons += [] if found.tiles_present else ["It has no tile at all."]
        if state == "missing":
            reasons.append(self._what_next(job))
        return JobCheck(
            id=job.id,
            name=job.name,
            status=job.status,
            state=state,
            reason=" ".join(reasons).strip() or None,
            finest_full_zoom=found.finest_full_zoom,
            tiles_total=found.tiles_total,
            tiles_present=found.tiles_present,
            tiles_absent=found.tiles_absent,
            tiles_missing=sum(layer.tiles_missing for layer in layers),
            bytes=sum(layer.bytes for layer in layers),
            age_s=max((each.age_s for each in layers if each.age_s is not None), default=None),
            layers=layers,
        )

    async def _check_part(self, job: Job, part: Part) -> tuple[LayerCheck, Tally]:
        layer, tally, fault = part.layer, Tally(), None
        if layer is None:
            fault = self._layers.why_not_writable(part.name)
        else:
            try:
                tally = await self._tally(layer, part.record) if part.record else tally
                _require_sound(layer)
            except StoreError as error:
                tally, fault = Tally(), for_layer(part.name, str(error))
        found = coverage.of_part(job, part, tally, None)
        state: State = "on-board"
        reason = None
        if fault:
            state, reason = "unknown", fault
        elif found.tiles_missing:
            state, reason = "missing", for_layer(part.name, _what_is_missing(found))
        elif not found.complete:
            state, reason = "missing", found.warning
        elif found.warning and not (layer and layer.config.overlay):  # an overlay is mostly empty
            state, reason = "gaps", found.warning
        age_s = None if tally.oldest is None else round(self._node.time.age(tally.oldest))
        check = LayerCheck(
            name=part.name,
            state=state,
            reason=reason,
            finest_full_zoom=found.finest_full_zoom,
            tiles_total=found.tiles_total,
            tiles_present=found.tiles_present,
            tiles_absent=found.tiles_absent,
            tiles_missing=found.tiles_missing,
            bytes=tally.bytes,
            age_s=age_s,
            stale=bool(layer and layer.origin.source and (age_s or 0) > layer.config.max_age),
        )
        return check, tally

    async def _tally(self, layer: CachedLayer, part: Job) -> Tally:
        """A count is used again until anything, in any process, commits to the layer's file."""
        version = layer.db.read_on_loop(_version)
        if self._tallies.get(layer.name, (None,))[0] != version:
            self._tallies[layer.name] = version, {}
        known = self._tallies[layer.name][1]
        if part.seq not in known:
            with layer.db.treating_errors_as_damage():
                known[part.seq] = await layer.db.read(_tally_on_disk, part, layer.db.path)
        return known[part.seq]

    def _what_next(self, job: Job) -> str:
        if job.status.is_active:
            wait = self._queue.wait_status(job)
            if wait.waiting_for:
                return f"It is waiting. {wait.reason or 'Another job goes first.'}"
            left = f"; about {format_duration(wait.eta_s)} left" if wait.eta_s else ""
            return f"It is being fetched{left}."
        if job.status is Status.PAUSED:
            return "It is paused; resume it."
        if job.status is Status.IMPORTING:
            return "Its import has not ended."
        return f"It failed: {job.error}" if job.error else "Retry it to fetch them."


def _version(db: Connection) -> object:
    """SQLite's number means something only within one connection."""
    return db, db.execute("PRAGMA data_version").fetchall()


def _tally_on_disk(db: Connection, part: Job, store: Path) -> Tally:
    """Tiles are committed without a flush, and the power may be cut straight after the check."""
    tally = coverage.tally(db, part.seq)
    if not any(zoom.tiles_missing for zoom in tally.zooms):
        try:
            disk.sync(Path(f"{store.resolve()}-wal"))  # SQLite has no lock on it to lose
        except OSError as error:
            if error.errno not in _NOTHING_TO_FLUSH:
                raise StoreError(f"{store.name} cannot be flushed: {error.strerror}.") from None
    return tally


def _require_sound(layer: CachedLayer) -> None:
    if layer.db.damage:
        raise StoreError(layer.db.damage)
    try:
        layer.db.path.stat()
    except OSError as error:  # the open file is still read, but only until a restart
        raise StoreError(f"{layer.db.path}: {error.strerror}.") from None


def _what_is_missing(found: coverage.LayerCoverage) -> str:
    zooms = ranges(zoom.zoom for zoom in found.zooms if zoom.tiles_missing)
    where = f" at zoom {zooms}" if zooms else ""
    return f"{found.tiles_missing:,} of {format_count(found.tiles_total)} missing{where}."
