"""The routes that need no token."""

from aiohttp import web

from satcached.api.routes.system.status import Health, health_of
from satcached.api.server.access import Access
from satcached.api.server.app import json_response
from satcached.api.server.error_formats import ENVELOPED
from satcached.api.server.routing import Call, Routes

routes = Routes(ENVELOPED, "System", access=Access.OPEN)


@routes.add("GET", "/", produces="text/plain", other_statuses=(302,))
async def root(call: Call) -> web.Response:
    """A sign of life. A browser is sent on to the map page."""
    if "text/html" in call.request.headers.get("Accept", ""):
        return web.Response(status=302, headers={"Location": "/ui"})
    return web.Response(text="GIS server running")


@routes.add("GET", "/healthz", produces=Health)
async def healthz(call: Call) -> web.Response:
    """200 whenever stored tiles are being served, even if nothing else works."""
    await call.layers.inspect()
    return json_response(health_of(call.services))
