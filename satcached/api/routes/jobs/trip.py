"""POST /api/v1/ready: the departure check for one trip, whatever the jobs are."""

from satcached.api.routes.jobs.prefetch import JobRequest, spec_of
from satcached.api.routes.jobs.ready import Departure, Leniency, departure
from satcached.api.server.bodies import LARGE_BODY
from satcached.api.server.error_formats import V1
from satcached.api.server.routing import Call, Routes
from satcached.jobs.check.trip import Trip, TripChecker

routes = Routes(V1, "Link and status")


@routes.add("POST", "/api/v1/ready", max_body=LARGE_BODY)
async def check_trip(call: Call, body: JobRequest, query: Leniency) -> Departure:
    """Whether the area of a job request is on board now. It makes no job, and fetches nothing."""
    zooms = body.min_zoom, body.max_zoom
    trip = Trip(spec_of(body), *zooms, body.layers, query.max_age_s, query.allow_gaps)
    checker = TripChecker(trip, call.checker, call.layers)
    async with call.jobs.checking_trip:
        found = await checker.check()
    return departure(call.services, query, trip=found, warnings=checker.warnings)
