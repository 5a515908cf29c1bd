"""Chooses the operation, and turns each error into a WMS exception report."""

from aiohttp import web

from satcached.api.routes.pictures.wms.capabilities import get_capabilities
from satcached.api.routes.pictures.wms.get_map import get_map
from satcached.api.routes.pictures.wms.protocol import Parameters, WmsError, exception_report
from satcached.api.server.routing import Call
from satcached.base.errors import Invalid, SatcachedError


async def answer(call: Call) -> web.Response:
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
