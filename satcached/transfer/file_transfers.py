"""A tile file comes in over HTTP, or a job goes out as one. One at a time.

The file lies beside the store while it is needed, and never takes the disk below its reserve.
"""

import asyncio
import contextlib
import re
import secrets
import sys
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Mapping
from pathlib import Path
from typing import BinaryIO, NamedTuple

from satcached.base.errors import (
    Conflict,
    Invalid,
    NeedsReplace,
    NoRoom,
    NotFound,
    SatcachedError,
    StoreError,
)
from satcached.config.settings import DEFAULT_LAYER
from satcached.config.units import format_size
from satcached.jobs.check.checker import JobSpans
from satcached.jobs.service import JobService
from satcached.layers.cached import CachedLayer
from satcached.store.jobs import job_rows
from satcached.store.jobs.job_rows import Job
from satcached.store.maintenance import space
from satcached.transfer import worker_messages as said
from satcached.transfer.header import ImportJob
from satcached.transfer.service import ImportService
from satcached.transfer.tasks import ExportTask, ImportTask, Notice, Progress

DOWNLOAD_WITHIN_S = 60
LONGEST_SILENCE_S = 600
CHECK_DISK_EVERY_BYTES = 1_000_000
ROW_BYTES = 50  # what a file adds to each tile

OnProgress = Callable[[Progress], Awaitable[None]]


class Download(NamedTuple):
    """An exported file that waits for its client. It is deleted, so closing it frees its space."""

    key: str
    name: str
    size: int
    file: BinaryIO


class FileTransfers:
    """A daemon's uploads and downloads of whole tile files, each by a worker process."""

    def __init__(self, jobs: JobService, importer: ImportService) -> None:
        self._importer, self._products = importer, jobs.products
        self._layers = jobs.parts.layers
        self._store = self._layers.default.store
        self._is_busy = False
        self._waiting: Download | None = None

    def check_upload(self, size: int) -> None:
        self._refuse_if_busy()
        self._require_room(size, "The file")

    @contextlib.asynccontextmanager
    async def receiving(
        self, sizes: Mapping[str, int], chunks: AsyncIterator[bytes]
    ) -> AsyncIterator[list[Path]]:
        """`chunks` holds the files one after the other. `sizes` is by their plain names."""
        self.check_upload(coming := sum(sizes.values()))
        async with self._scratch_folder() as folder:
            chunk, unchecked = b"", 0
            for name, size in sizes.items():
                with _explaining_disk_errors(), (folder / name).open("wb") as file:
                    while lacking := size - file.tell():
                        chunk = chunk or await anext(chunks, b"")
                        if not chunk:
                            raise Invalid("The body is shorter than its files.")
                        own, chunk = chunk[:lacking], chunk[lacking:]
                        if (unchecked := unchecked + len(own)) >= CHECK_DISK_EVERY_BYTES:
                            unchecked = 0  # something else may be filling the disk too
                            self._require_room(coming, "The rest of the file")
                        coming -= await asyncio.to_thread(file.write, own)
            yield [folder / name for name in sizes]

    async def import_file(
        self, task: ImportTask, on_progress: OnProgress, on_found: Callable[[list[str]], None]
    ) -> tuple[Job, list[str]]:
        """The job, and warnings. `on_found` hears what the file holds, before it is stored."""
        importer, job, kept = self._importer, None, 0
        async with _start_worker(task, on_progress) as worker:
            try:
                while not isinstance(step := await worker.receive(), said.Done):
                    if isinstance(step, said.AskLayers):
                        worker.send(importer.target_layers())
                        continue
                    if isinstance(step, said.BeginImport):
                        on_found(step.found)
                        job = await importer.begin(step.header)
                        layer = self._layers.for_writing(step.header.layer)
                    assert job
                    if isinstance(step, said.AddTiles):
                        await importer.add(job.id, step.rows)
                    elif isinstance(step, said.AddArea):
                        await importer.add_area(job.id, step.part)
                    elif isinstance(step, said.FinishImport):
                        job, kept = await importer.finish(job.id)
                    # Only the layer's own file has the counts of an import under way.
                    worker.send(ImportJob.of(layer.db.read_on_loop(job_rows.get, job.id), kept))
            except Exception:
                with contextlib.suppress(SatcachedError):  # the import is ended later
                    if job:
                        await importer.abort(job.id)
                raise
        assert job
        return job, worker.warnings

    async def export_job(
        self,
        part: Job,
        layer: CachedLayer,
        is_one_of_several: bool,
        suffix: str,
        on_progress: OnProgress,
    ) -> tuple[Download, list[str]]:
        """The file, which waits for `take`, and warnings."""
        async with self._scratch_folder() as folder:
            self._drop_download()
            held = await layer.db.read(JobSpans(part.seq).tally)
            tiles = sum(zoom.tiles_present for zoom in held.zooms)
            self._require_room(held.bytes * space.OVERHEAD + tiles * ROW_BYTES, "The export")
            path = folder / f"export{suffix}"
            task = ExportTask(
                path=path,
                layer=layer.name,
                layer_file=layer.db.path,
                job_id=part.id,
                is_part_of_job=is_one_of_several,
                max_zoom=layer.extent.max_zoom,
                reserve=self._reserve,
                encoding=layer.encoding,
                overlay=layer.config.overlay,
            )
            async with _start_worker(task, on_progress) as worker:
                done = await worker.receive()
            assert isinstance(done, said.Done)
            assert done.exported
            own = part.id[:8] + ("" if layer.name == DEFAULT_LAYER else f" {layer.name}")
            name = re.sub(r"[^\w ()-]+", "_", done.exported.name or own)[-100:] + suffix
            with _explaining_disk_errors():
                size, file = path.stat().st_size, path.open("rb")
        self._waiting = download = Download(secrets.token_urlsafe(), name, size, file)
        asyncio.get_running_loop().call_later(DOWNLOAD_WITHIN_S, self._drop_download, download.key)
        return download, worker.warnings

    def find(self, key: str) -> Download:
        waiting = self._waiting
        if not waiting or not secrets.compare_digest(
            key.encode(errors="replace"), waiting.key.encode()
        ):
            raise NotFound("This address has been used, or is too old. Export the job again.")
        return waiting

    def take(self, key: str) -> Download:
        """A key works once, so it is worthless in a proxy's log or a browser's history."""
        download, self._waiting = self.find(key), None
        return download

    @property
    def _reserve(self) -> int:
        """Below this, the daemon would evict tiles to make room for the file."""
        config = self._store.config
        return int(config.min_free_disk + 2 * space.wal_bytes(config))

    def _require_room(self, size: float, what: str) -> None:
        with _explaining_disk_errors():
            room = max(0, space.free_disk(self._store.config.path) - self._reserve)
        if size > room:
            raise NoRoom(
                f"{what} needs {format_size(size)} on the node's disk for a short time, but only "
                f"{format_size(room)} is free above store.min_free_disk. "
                "`satcached import` and `satcached export` can use another disk."
            )

    def _refuse_if_busy(self) -> None:
        if self._is_busy:
            raise Conflict("Another file is being imported or exported; wait for it to end.")

    def _drop_download(self, only_key: str | None = None) -> None:
        if self._waiting and only_key in (None, self._waiting.key):
            self._waiting.file.close()
            self._waiting = None

    @contextlib.asynccontextmanager
    async def _scratch_folder(self) -> AsyncIterator[Path]:
        self._refuse_if_busy()
        self._is_busy = True
        try:
            with _explaining_disk_errors():
                self._products.scratch.mkdir(parents=True, exist_ok=True)
            yield self._products.scratch
        finally:
            try:
                await asyncio.to_thread(self._products.clear_scratch)
            finally:
                self._is_busy = False


@contextlib.contextmanager
def _explaining_disk_errors() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StoreError(f"The file cannot be kept beside the store: {error.strerror}.") from None


class _Worker:
    """The daemon's end of the pipes to a worker process."""

    def __init__(self, process: asyncio.subprocess.Process, on_progress: OnProgress) -> None:
        assert process.stdin
        assert process.stdout
        self._input, self._output, self._on_progress = process.stdin, process.stdout, on_progress
        self.warnings: list[str] = []

    def send(self, message: object) -> None:
        if not self._input.is_closing():  # else `receive` says that it has stopped
            self._input.write(said.encode(message))

    async def receive(self) -> said.ImportStep | said.Done:
        """Passes on progress and keeps warnings, until a message needs more. Raises a failure."""
        while True:
            message = await self._next_message()
            if isinstance(message, Progress):
                await self._on_progress(message)
            elif isinstance(message, Notice):
                self.warnings.append(message.text)
            elif isinstance(message, said.Failed):
                raise (NeedsReplace if message.needs_replace else Invalid)(message.reason)
            else:
                return message

    async def _next_message(self) -> said.Message:
        try:
            async with asyncio.timeout(LONGEST_SILENCE_S):
                length = int.from_bytes(await self._output.readexactly(said.LENGTH_BYTES))
                data = await self._output.readexactly(length)
        except (asyncio.IncompleteReadError, TimeoutError):
            raise StoreError("The process that handles the file stopped; see the log.") from None
        message: said.Message = said.decode(data, said.Message)
        return message


@contextlib.asynccontextmanager
async def _start_worker(
    task: ImportTask | ExportTask, on_progress: OnProgress
) -> AsyncIterator[_Worker]:
    pipe = asyncio.subprocess.PIPE
    process = await asyncio.create_subprocess_exec(
        sys.executable, "-P", "-m", "satcached.transfer.worker", stdin=pipe, stdout=pipe
    )
    try:
        worker = _Worker(process, on_progress)
        worker.send(task)
        yield worker
    finally:
        with contextlib.suppress(ProcessLookupError):
            process.kill()
        await process.communicate()  # it must have ended before its files are deleted
