"""Sending a job to devices, and asking each whether it has all of it on board."""

import asyncio
import contextlib
from sqlite3 import Connection
from typing import Literal

import msgspec
from msgspec import Struct

from satcached.api.routes.jobs.prefetch import JobRequest
from satcached.base.clock import timestamp
from satcached.base.errors import (
    Conflict,
    NotFound,
    SatcachedError,
    StoreError,
    Unavailable,
)
from satcached.jobs.check.verdict import ReportedCoverage, ReportedLayer, State, Text, joined
from satcached.nodes.fleet import JOBS, FleetClient
from satcached.station.fleet import devices
from satcached.station.fleet.devices import Device
from satcached.station.fleet.observations import observe
from satcached.station.fleet.registry import MAX_JOBS, Registry
from satcached.station.rows import insert, query_of
from satcached.store.db.queries import Query
from satcached.store.tile_store import TileStore

REDELIVER_S = 15

# Releases 1.0.0 and 1.1.0 give a station's token only counts, and whether they have a problem.
ONLY_COUNTED = (
    "It runs an older release, so only its counts and its health were checked; "
    "check on the device itself, or upgrade it."
)
SOME_PROBLEM = "It has a problem that its release does not name; run `satcached status` on it."


class FleetJob(Struct):
    id: str
    name: str | None
    created_at: str


class DeviceReadiness(Struct):
    """A device's answer about a job. `verdict` is the job's state in the device's own check.

    Only `ready` means that the device, asked just now, has every tile that there is to have, and
    no problem in the job's layers. `problems` are all of the device's.
    """

    device_id: str
    name: str
    state: Literal["ready", "fetching", "incomplete", "refused", "unreachable"]
    ready: bool = False
    reason: str | None = None
    tiles_total: int | None = None
    tiles_present: int | None = None
    tiles_missing: int | None = None
    tiles_absent: int | None = None
    finest_full_zoom: int | None = None
    warning: str | None = None
    layers: list[ReportedLayer] = []
    verdict: State | None = None
    problems: list[str] = []


class FleetReadiness(FleetJob):
    ready: bool
    devices: list[DeviceReadiness]


class _Progress(Struct):
    status: Text
    finished_at: Text | None
    waiting_for: Text | None
    waiting_reason: Text | None
    error: Text | None


class _HealthStatus(Struct):
    status: Text


class Dispatcher:
    """The sender of fleet jobs. It delivers them, and asks each device for its verdict."""

    def __init__(self, store: TileStore, client: FleetClient, registry: Registry) -> None:
        self._store, self._clock = store, store.node.clock
        self._client, self._registry = client, registry

    async def send(self, request: JobRequest, device_ids: list[str]) -> FleetReadiness:
        """Saves the job first, so that an unreachable device gets it when it returns."""
        await self._store.add(_record, request, device_ids, timestamp(self._clock.wall()))
        return await self.readiness(str(request.id))

    async def readiness(self, job_id: str) -> FleetReadiness:
        job, chosen = await self._store.db.read(lambda db: (get(db, job_id), _devices(db, job_id)))
        answers = await asyncio.gather(*(self._ask(job_id, device) for device in chosen))
        ready = bool(answers) and all(answer.ready for answer in answers)
        return FleetReadiness(job.id, job.name, job.created_at, ready, answers)

    async def run(self) -> None:
        while True:
            with contextlib.suppress(SatcachedError):
                away = set()
                for job_id, device in await self._store.db.read(_undelivered):
                    if device.id in away:
                        continue
                    if (await self._ask(job_id, device)).state == "unreachable":
                        away.add(device.id)
            await asyncio.sleep(REDELIVER_S)

    async def _ask(self, job_id: str, device: Device) -> DeviceReadiness:
        """Also keeps the device's state and figures in step with the answer."""
        (found, has_ended), registry = await self._readiness_of(job_id, device), self._registry
        if not device.address or not registry.is_trusted(device):
            return found  # it was not asked
        await registry.note_asked(device, answered=found.state != "unreachable")
        if found.tiles_total is not None:
            progress = found.state, found.tiles_present, has_ended
            is_news = registry.contacts.note_progress(device, job_id, progress)
            if is_news and found.state != "fetching":  # counting at each poll would load the link
                await self._count_again(device, device.address)
        return found

    async def _count_again(self, device: Device, address: str) -> None:
        values = (await observe(self._client, address, trusted=True)).values
        is_same_node = device.node_id in (None, values.pop("node_id", None))
        if is_same_node and "tiles" in values and await self._registry.save(device, values):
            self._registry.contacts.note_figures(device)

    async def _readiness_of(self, job_id: str, device: Device) -> tuple[DeviceReadiness, bool]:
        """And whether its job has ended, which comes a moment after the last tile."""
        try:
            progress = await self._progress(job_id, device)
            path = f"{JOBS}/{job_id}/coverage?zoom=0"  # zoom 0 keeps the GeoJSON small
            found = await self._client.job(device, path, ReportedCoverage)
            problems, of_job = await self._problems(device, found)
        except Unavailable as error:
            return DeviceReadiness(device.id, device.name, "unreachable", reason=str(error)), False
        except SatcachedError as error:
            return DeviceReadiness(device.id, device.name, "refused", reason=str(error)), False
        held = found.verdict()
        is_ready = held.complete and not of_job
        if is_ready:
            reason = joined(_absent_note(held.tiles_absent), None if found.state else ONLY_COUNTED)
        elif held.complete:
            reason = joined(*of_job)
        else:
            reason = held.reason or _why_not_ready(progress)
        readiness = DeviceReadiness(
            device.id,
            device.name,
            "ready" if is_ready else "incomplete" if progress.finished_at else "fetching",
            ready=is_ready,
            reason=reason,
            tiles_total=held.tiles_total,
            tiles_present=held.tiles_present,
            tiles_missing=held.tiles_missing,
            tiles_absent=held.tiles_absent,
            finest_full_zoom=held.finest_full_zoom,
            warning=held.warning,
            layers=found.layers,
            verdict=held.state,
            problems=problems,
        )
        return readiness, progress.finished_at is not None

    async def _problems(
        self, device: Device, found: ReportedCoverage
    ) -> tuple[list[str], list[str]]:
        """All of the device's problems, and those that may touch the job."""
        if found.state:
            return found.problems, [each for layer in found.layers for each in layer.problems]
        if not found.complete:  # it is not ready anyway, so the link is spared a request
            return [], []
        health = await self._client.job(device, "/healthz", _HealthStatus)
        problems = [] if health.status == "ok" else [SOME_PROBLEM]
        return problems, problems

    async def _progress(self, job_id: str, device: Device) -> _Progress:
        """Delivers the job if the device does not have it."""
        db = self._store.db
        if db.read_on_loop(_is_delivered, job_id, device.id):
            with contextlib.suppress(NotFound):
                return await self._client.job(device, f"{JOBS}/{job_id}", _Progress)
        progress = await self._client.send_job(device, await db.read(_request, job_id), _Progress)
        with contextlib.suppress(StoreError):  # sending it twice does no harm
            await db.write_lazily(_mark_delivered, job_id, device.id)
        return progress


def _absent_note(tiles_absent: int) -> str | None:
    return f"The upstream does not have the other {tiles_absent:,}." if tiles_absent else None


def _why_not_ready(progress: _Progress) -> str | None:
    if progress.finished_at:
        return progress.error or f"The job is {progress.status}, but tiles are missing."
    waiting = progress.waiting_for and f"Waiting for {progress.waiting_for}."
    paused = "Paused." if progress.status == "paused" else None
    return progress.waiting_reason or waiting or paused


def newest() -> Query[FleetJob]:
    return query_of(FleetJob, "SELECT id, name, created_at FROM fleet_jobs ORDER BY rowid DESC")


def get(db: Connection, job_id: str) -> FleetJob:
    sql = "SELECT id, name, created_at FROM fleet_jobs WHERE id = ?"
    return query_of(FleetJob, sql, job_id, not_found=f"There is no fleet job {job_id}.").one(db)


def forget(db: Connection, job_id: str) -> None:
    db.execute("DELETE FROM fleet_jobs WHERE id = ?", (get(db, job_id).id,))


def _record(db: Connection, request: JobRequest, device_ids: list[str], now: str) -> None:
    job_id, encoded = str(request.id), msgspec.json.encode(request)
    known = [job.id for job in newest().all(db)]
    if job_id in known and _request(db, job_id) != encoded:
        raise Conflict(f"Fleet job {job_id} already exists, and is another job.")
    if job_id not in known:
        for old in known[MAX_JOBS - 1 :]:
            forget(db, old)
        insert(db, "fleet_jobs", id=job_id, name=request.name, created_at=now, request=encoded)
    rows = [(job_id, device_id) for device_id in device_ids]
    db.executemany("INSERT OR IGNORE INTO fleet_deliveries VALUES (?, ?, 0)", rows)


def _request(db: Connection, job_id: str) -> bytes:
    query = "SELECT request FROM fleet_jobs WHERE id = ?"
    return bytes(db.execute(query, (get(db, job_id).id,)).fetchone()[0])


def _devices(db: Connection, job_id: str) -> list[Device]:
    return devices.where(
        db, "id IN (SELECT device_id FROM fleet_deliveries WHERE job_id = ?)", job_id
    )


def _undelivered(db: Connection) -> list[tuple[str, Device]]:
    rows = db.execute("SELECT job_id, device_id FROM fleet_deliveries WHERE NOT delivered")
    return [(job_id, devices.get(db, device_id)) for job_id, device_id in rows.fetchall()]


def _is_delivered(db: Connection, job_id: str, device_id: str) -> bool:
    query = "SELECT 1 FROM fleet_deliveries WHERE job_id = ? AND device_id = ? AND delivered"
    return bool(db.execute(query, (job_id, device_id)).fetchall())


def _mark_delivered(db: Connection, job_id: str, device_id: str) -> None:
    query = "UPDATE fleet_deliveries SET delivered = 1 WHERE job_id = ? AND device_id = ?"
    db.execute(query, (job_id, device_id))
