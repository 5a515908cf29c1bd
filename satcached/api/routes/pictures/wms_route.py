"""WMS. Its code is loaded at the first request."""

from aiohttp import web

from satcached.api.server.access import Access
from satcached.api.server.error_formats import ENVELOPED
from satcached.api.server.routing import Call, Routes

routes = Routes(ENVELOPED, "Tiles", access=Access.TILES, unknown=None)

ERROR_TYPES = ("text/xml", "application/vnd.ogc.se_xml")  # of WMS 1.3.0 and 1.1.1


@routes.add("GET", "/wms", produces="*/*", other_error_types=ERROR_TYPES)
async def wms(call: Call) -> web.Response:
    """WMS 1.1.1 and 1.3.0: GetCapabilities and GetMap, with the standard's parameters."""
    from satcached.api.routes.pictures.wms.service import answer

    return await answer(call)
