"""The routes that are loaded at the start. A daemon that only serves tiles needs no others."""

from satcached.api.routes.system import health
from satcached.api.routes.tiles import xyz
from satcached.api.server.routing import HttpRoute

CORE_ROUTES = [*xyz.routes, *health.routes]


def load_all_routes() -> list[HttpRoute]:
    from satcached.api.routes.complete import ALL_ROUTES

    return ALL_ROUTES
