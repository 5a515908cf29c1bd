"""The fleet: which nodes there are, which are trusted, and which have an area on board."""

import contextlib
from collections.abc import AsyncIterator

from satcached.api.routing import Route
from satcached.api.services import Services
from satcached.station.fleet import device_routes, discovery_routes, job_routes, mdns, projections
from satcached.station.fleet.caller import Caller
from satcached.station.fleet.discovery import Discovery
from satcached.station.fleet.dispatch import Dispatcher
from satcached.station.fleet.registry import Registry
from satcached.waiting import working


@contextlib.asynccontextmanager
async def running(services: Services) -> AsyncIterator[list[Route]]:
    registry = Registry(services)
    async with contextlib.aclosing(Caller(services, registry)) as caller:
        discovery, dispatcher = Discovery(services, registry, caller), Dispatcher(services, caller)
        services.extensions |= {Registry: registry, Discovery: discovery, Dispatcher: dispatcher}
        await registry.start()
        loops = [discovery.run(), dispatcher.run()]
        if services.config.station.announce:
            loops.append(mdns.announcing(services))
        async with working(loops):
            modules = (device_routes, discovery_routes, projections, job_routes)
            yield [route for module in modules for route in module.routes]
