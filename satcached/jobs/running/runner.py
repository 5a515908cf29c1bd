"""Takes one job from queued to finished, with a LayerRunner for each of its layers."""

import asyncio
import contextlib
from sqlite3 import Connection
from typing import Any

import msgspec
import structlog

from satcached.base.errors import StoreError
from satcached.config.settings import for_layer
from satcached.jobs.parts import STORE_RETRY_S, JobParts, has_lost_area
from satcached.jobs.products.files import Products
from satcached.jobs.running.chunks import VehiclePosition
from satcached.jobs.running.layer_runner import LayerRunner
from satcached.jobs.running.recovery import AREA_LOST
from satcached.store.jobs import job_layers, job_rows
from satcached.store.jobs.job_rows import Job, Status

log = structlog.get_logger()


class JobRunner:
    """Runs one job: it waits for the job's LayerRunners, and writes its status."""

    def __init__(
        self, job: Job, parts: JobParts, products: Products, position: VehiclePosition | None
    ) -> None:
        self.job = job
        self.obstacle: StoreError | None = None
        self._refresh_since = job.refresh_since
        self._parts, self._products = parts, products
        self._db, self._clock = parts.node.db, parts.node.clock
        planned = [] if job.error else self._db.read_on_loop(job_layers.of_job, job)
        layers = parts.layers.writable
        self._layers = {each.name: layers.get(each.name) for each in planned if each.tiles_total}
        self.layer_runners = {
            name: LayerRunner(job, layer, parts, position, self._begin)
            for name, layer in self._layers.items()
            if layer
        }

    def have_layers_changed(self) -> bool:
        """Whether a reload has added, removed or reopened one of its layers."""
        writable = self._parts.layers.writable
        return any(writable.get(name) is not layer for name, layer in self._layers.items())

    async def run(self) -> None:
        try:
            error = self.job.error or await self._run_layers()
            while not await self._finish(error):
                await asyncio.sleep(STORE_RETRY_S)
        except Exception:
            log.exception("job broke down", job=self.job.id)
            with contextlib.suppress(StoreError):
                await self._update(self._ending("An internal error stopped this job; see the log."))
                await self._parts.sync_all(self.job)

    async def _run_layers(self) -> str | None:
        async with asyncio.TaskGroup() as group:
            tasks = {name: group.create_task(r.run()) for name, r in self.layer_runners.items()}
        if None in self._layers.values():
            await asyncio.Future()  # when that layer is back, the queue starts a new runner
        errors = [for_layer(name, error) for name, t in tasks.items() if (error := t.result())]
        with contextlib.suppress(StoreError):
            is_lost: bool = await self._db.read(has_lost_area, self.job) if errors else False
            if is_lost:  # no retry can help
                return AREA_LOST
        return " ".join(errors) or None

    async def _begin(self) -> None:
        if self.job.status is Status.QUEUED:
            started_at = self.job.started_at or self._clock.wall()
            await self._update({"status": Status.PROCESSING, "started_at": started_at})

    async def _finish(self, error: str | None) -> bool:
        ending = self._ending(error)
        try:
            if self.job.kind == "region":
                counted = self._db.read_on_loop(job_rows.get, self.job.id)
                await self._products.write_all(msgspec.structs.replace(counted, **ending))
            await self._update(ending)
        except StoreError as obstacle:
            self.obstacle = obstacle
            return False
        await self._parts.sync_all(self.job)
        log.info("job finished", job=self.job.id, status=self.job.status, error=self.job.error)
        return True

    def _ending(self, error: str | None) -> dict[str, Any]:
        status = Status.FAILED if error else Status.COMPLETED
        return {"status": status, "error": error, "finished_at": self._clock.wall()}

    async def _update(self, changes: dict[str, Any]) -> None:
        def write(db: Connection) -> Job:
            job = job_rows.get(db, self.job.id)
            if not job.status.is_active or job.refresh_since != self._refresh_since:
                return job  # it was paused, cancelled or refreshed a moment ago
            return job_rows.update(db, job, self._clock.wall(), **changes)

        self.job = await self._db.write(write)
