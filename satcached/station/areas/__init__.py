"""Operating areas: drafted in sections, published by review, and then kept on board."""

import contextlib
from collections.abc import AsyncIterator

from satcached.api.server.routing import HttpRoute
from satcached.api.services import Services
from satcached.base.tasks import working
from satcached.station.areas import published_routes, review_routes, section_routes
from satcached.station.areas.job_sync import AreaJobSync


@contextlib.asynccontextmanager
async def running(services: Services) -> AsyncIterator[list[HttpRoute]]:
    job_sync = AreaJobSync(services.config.station, services.db, services.layers, services.jobs)
    services.jobs.why_kept = job_sync.why_kept
    async with working([job_sync.run()]):
        yield [
            *published_routes.routes,
            *section_routes.routes,
            *review_routes.routes.bound_to(job_sync),
        ]
