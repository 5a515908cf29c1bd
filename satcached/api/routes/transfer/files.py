"""Importing a whole tile file, and exporting a job as one. The page uses these."""

from typing import Annotated, Literal

from aiohttp import web
from msgspec import Meta, Struct

from satcached.api.routes.jobs.prefetch import JobName, LayerChoice, LayerName
from satcached.api.routes.transfer.imports import ImportCheck
from satcached.api.server.access import Access
from satcached.api.server.error_formats import V1
from satcached.api.server.routing import Call, Routes
from satcached.config.settings import DEFAULT_LAYER

routes = Routes(V1, "Imports")


class Upload(Struct):
    name: JobName = "upload"
    layer: LayerName = DEFAULT_LAYER
    scheme: Literal["xyz", "tms"] | None = None


class UploadSize(Struct):
    bytes: Annotated[int, Meta(ge=1, le=2**53)]
    layer: LayerName = DEFAULT_LAYER


class ExportChoice(LayerChoice):
    format: Literal["mbtiles", "pmtiles"] = "mbtiles"


@routes.add("GET", "/api/v1/imports/file/check")
async def check_upload(call: Call, query: UploadSize) -> ImportCheck:
    """Give the error that sending a file of this size would give."""
    from satcached.api.routes.transfer import tile_files

    tile_files.check_upload(call, query.bytes, query.layer)
    return ImportCheck(possible=True)


@routes.add("POST", "/api/v1/imports/file", produces="application/x-ndjson")
async def import_file(call: Call, query: Upload) -> web.StreamResponse:
    """Import the tile file that is the body. The answer's last line has `job` or `error`."""
    from satcached.api.routes.transfer import tile_files

    return await tile_files.upload(call, query.name, query.layer, query.scheme)


@routes.add("POST", "/api/v1/jobs/{id}/export", produces="application/x-ndjson", tag="Jobs")
async def export_job(call: Call, query: ExportChoice) -> web.StreamResponse:
    """Write a job's layer to a file. The answer's last line has its `path`, or `error`."""
    from satcached.api.routes.transfer import tile_files

    return await tile_files.export(call, query.layer, f".{query.format}")


@routes.add(
    "GET",
    "/api/v1/exports/{key}",
    access=Access.OPEN,
    produces="application/octet-stream",
    tag="Jobs",
)
async def download_export(call: Call) -> web.StreamResponse:
    """The exported file, once. The key stands in for a token, which a download cannot carry."""
    from satcached.api.routes.transfer import tile_files

    return await tile_files.download(call, call.path("key"))
