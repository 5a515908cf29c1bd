"""/api/v1/jobs/{id}/area: a job's shape, to draw."""

import asyncio
from typing import Any

import msgspec
from msgspec import Struct

from satcached.api.server.error_formats import V1
from satcached.api.server.routing import Call, Routes
from satcached.geo.shapes import read_geojson
from satcached.geo.tile import Box
from satcached.jobs.planning.plan import AreaSpec
from satcached.store.jobs import job_rows

routes = Routes(V1, "Jobs")


class JobArea(Struct):
    """Either `bbox` or `geometry`, before the buffer is added.

    `geometry` is a GeometryCollection. Its longitudes may run on past 180.
    """

    bbox: tuple[float, float, float, float] | None
    geometry: dict[str, Any] | None
    buffer_m: float


@routes.add("GET", "/api/v1/jobs/{id}/area")
async def job_area(call: Call) -> JobArea:
    """The area as it was asked for. For an import, the bounds of its tiles."""
    job = call.jobs.get(call.uuid())
    stored = await call.db.read(job_rows.area, job.seq)
    if stored is None:
        return JobArea(job.box, None, 0)
    return await asyncio.to_thread(_area_of, stored, job.box)


def _area_of(stored: bytes, box: Box) -> JobArea:
    spec = msgspec.json.decode(stored, type=AreaSpec)
    if spec.bbox is not None:
        return JobArea(spec.bbox, None, spec.buffer_m)
    # Release 1.0.0 took each edge the short way round, and only the job's bounds show that.
    is_short = spec.short_edges or spec.build().box != box
    shapes = read_geojson(spec.geometry, short_edges=is_short)
    kinds = zip(("MultiPoint", "MultiLineString", "MultiPolygon"), shapes, strict=True)
    members = [{"type": kind, "coordinates": parts} for kind, parts in kinds if parts]
    return JobArea(None, {"type": "GeometryCollection", "geometries": members}, spec.buffer_m)
