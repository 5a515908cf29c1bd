"""WMS. Its code is loaded at the first request."""

from aiohttp import web

from satcached.api.server.access import Access
from satcached.api.server.error_formats import ENVELOPED
from satcached.api.server.routing import Call, Routes
from satcached.base.errors import Invalid, SatcachedError

routes = Routes(ENVELOPED, "Tiles", access=Access.TILES, unknown=None)

ERROR_TYPES = ("text/xml", "application/vnd.ogc.se_xml")  # of WMS 1.3.0 and 1.1.1


@routes.add("GET", "/wms", produces="*/*", other_error_types=ERROR_TYPES)
async def wms(call: Call) -> web.StreamResponse:
    """WMS 1.1.1 and 1.3.0: GetCapabilities and GetMap, with the standard's parameters."""
    from satcached.api.routes.pictures.wms.capabilities import get_capabilities
    from satcached.api.routes.pictures.wms.get_map import get_map
    from satcached.api.routes.pictures.wms.protocol import Parameters, WmsError, exception_report

    parameters = Parameters(call.request.query.items())
    try:
        parameters.require_no_contradiction()
        if parameters.get("service", "WMS").upper() != "WMS":
            raise Invalid("SERVICE must be WMS.")
        match parameters.required("request").lower():
            case "getcapabilities" | "capabilities":
                return get_capabilities(call, parameters)
            case "getmap" | "map":
                return await get_map(call, parameters)
        raise WmsError("OperationNotSupported", "REQUEST must be GetCapabilities or GetMap.")
    except SatcachedError as error:
        return exception_report(error, parameters.negotiated_version())
