"""Operating areas: drafted in sections, published by review, and then kept on board."""

import contextlib
from collections.abc import AsyncIterator

from satcached.api.routing import Route
from satcached.api.services import Services
from satcached.station.areas import published_routes, review_routes, section_routes
from satcached.station.areas.keeper import Keeper
from satcached.waiting import working


@contextlib.asynccontextmanager
async def running(services: Services) -> AsyncIterator[list[Route]]:
    keeper = services.extensions[Keeper] = Keeper(services)
    async with working([keeper.run()]):
        yield [*published_routes.routes, *section_routes.routes, *review_routes.routes]
