"""Replaces the two routes that accept a job, so that a job can name locations."""

from typing import Annotated

from msgspec import Meta
from msgspec.structs import replace

from satcached.api.routes.jobs import prefetch
from satcached.api.routes.jobs.prefetch import JobRequest, JobView
from satcached.api.server.routing import Call, HttpRoute
from satcached.base.errors import Invalid
from satcached.jobs.planning.estimate import Estimate
from satcached.station.locations import names
from satcached.station.locations.names import Name


class JobAtLocations(JobRequest, kw_only=True):
    location_ids: Annotated[list[Name], Meta(min_length=1, max_length=1000)] | None = None


async def create_job(call: Call, body: JobAtLocations) -> JobView:
    """Queue a job. Its area is `bbox`, `geometry` or `location_ids`, widened by `buffer_m`."""
    return await prefetch.create_job(call, await _with_geometry(call, body))


async def estimate_job(call: Call, body: JobAtLocations) -> Estimate:
    """Where a job is, and what it would cost. Fetches nothing."""
    return await prefetch.estimate_job(call, await _with_geometry(call, body))


async def _with_geometry(call: Call, body: JobAtLocations) -> JobRequest:
    if body.location_ids is None:
        return body
    if body.bbox is not None or body.geometry is not None:
        raise Invalid.of({"location_ids": "Give one of `bbox`, `geometry` and `location_ids`."})
    asked = {name: names.by_name(name) for name in body.location_ids}
    found = await call.db.read(lambda db: {n: row for n in asked for row in asked[n].all(db)})
    if unknown := sorted(set(body.location_ids) - found.keys()):
        raise Invalid.of({"location_ids": f"There is no location {', '.join(unknown)[:200]}."})
    points = [[location.longitude, location.latitude] for location in found.values()]
    name = body.name or ", ".join(location.name for location in found.values())[:200]
    return replace(body, name=name, geometry={"type": "MultiPoint", "coordinates": points})


routes: list[HttpRoute] = [
    prefetch.routes.handled_by(prefetch.create_job, create_job),
    prefetch.routes.handled_by(prefetch.estimate_job, estimate_job),
]
