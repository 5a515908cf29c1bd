"""The HTTP side of importing and exporting a whole file. Long work reports as lines of JSON."""

import asyncio
import contextlib
import math
from collections.abc import AsyncIterator

import msgspec
from aiohttp import web

from satcached.api.routes.jobs import prefetch
from satcached.api.server.bodies import chunks_of
from satcached.api.server.error_formats import V1, Failure
from satcached.api.server.routing import Call
from satcached.api.server.streams import attachment, file_chunks, stream
from satcached.base.errors import Invalid, SatcachedError
from satcached.tilefiles.tile_file import Scheme
from satcached.transfer.tasks import Progress

REPORT_EVERY_S = 0.25


class _Report:
    """An answer that begins with the first progress, so that an early error has its status."""

    def __init__(self, call: Call, *, needs_client: bool) -> None:
        self.response = web.StreamResponse(headers={"X-Accel-Buffering": "no"})
        self.response.content_type = "application/x-ndjson"
        self._request, self._needs_client = call.request, needs_client
        self._now, self._reported_at = asyncio.get_running_loop().time, -math.inf

    async def progress(self, progress: Progress) -> None:
        if self._now() - self._reported_at >= REPORT_EVERY_S:
            self._reported_at = self._now()
            await self.send(msgspec.structs.asdict(progress))

    async def send(self, line: object) -> None:
        try:
            await self.response.prepare(self._request)
            await self.response.write(msgspec.json.encode(line) + b"\n")
        except ConnectionError:
            if self._needs_client:
                raise

    @contextlib.asynccontextmanager
    async def ending_with_any_error(self) -> AsyncIterator[None]:
        with contextlib.suppress(ConnectionError):  # the client has left
            try:
                yield
            except SatcachedError as error:
                if not self.response.prepared:
                    raise
                await self.send(V1.render(Failure.of(error)))


def check_upload(call: Call, size: int, layer: str) -> None:
    call.layers.for_writing(layer)
    call.services.transfers.check_upload(size)


async def upload(
    call: Call, name: str, layer_name: str, scheme: Scheme | None
) -> web.StreamResponse:
    """Once the file is here, its import goes on, also if the client leaves."""
    request, transfers, layer = (
        call.request,
        call.services.transfers,
        call.layers.for_writing(layer_name),
    )
    if not (size := request.content_length):
        raise Invalid("Send the file as the body, with its Content-Length.")
    report, authorizer = _Report(call, needs_client=False), call.services.authorizer
    chunks = chunks_of(request, size, call.server_config.request_timeout)
    async with report.ending_with_any_error():
        async with transfers.receiving(size, chunks) as path:
            authorizer.refuse_if_revoked(call.claims)  # the body may have come slowly
            job, warnings = await transfers.import_file(path, name, layer, scheme, report.progress)
        await report.send({"job": prefetch.view(call, job), "warnings": warnings})
    return report.response


async def export(call: Call, layer_name: str | None, suffix: str) -> web.StreamResponse:
    job, job_parts = call.jobs.get(call.uuid()), call.jobs.parts
    names = [part.name for part in job_parts.of(job)]
    if names[1:] and layer_name is None:
        raise Invalid.of({"layer": f"The job has the layers {', '.join(names)}; give `layer`."})
    layer, part = prefetch.part_of(call, job, layer_name)
    report = _Report(call, needs_client=True)
    async with report.ending_with_any_error():
        made, warnings = await call.services.transfers.export_job(
            part, layer, bool(names[1:]), suffix, report.progress
        )
        path = f"/api/v1/exports/{made.key}"
        await report.send(
            {"path": path, "name": made.name, "bytes": made.size, "warnings": warnings}
        )
    return report.response


async def download(call: Call, key: str) -> web.StreamResponse:
    transfers = call.services.transfers
    made = transfers.find(key)
    headers = attachment(made.name) | {"Content-Length": str(made.size)}
    if call.request.method == "HEAD":
        return web.Response(headers=headers, content_type="application/octet-stream")
    with transfers.take(key).file as file:
        return await stream(call, file_chunks(file), "application/octet-stream", headers)
