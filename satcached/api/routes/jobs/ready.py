"""/api/v1/ready: the departure check."""

from msgspec import Struct

from satcached.api.routes.system.status import Departure
from satcached.api.server.error_formats import V1
from satcached.api.server.routing import Call, Routes

routes = Routes(V1, "Link and status")


class Leniency(Struct):
    allow_gaps: bool = False


@routes.add("GET", "/api/v1/ready")
async def get_ready(call: Call, query: Leniency) -> Departure:
    """Whether every pinned job is on board now, and nothing needs a person. Read `ready`."""
    from satcached.api.routes.jobs import departure

    return await departure.check(call.services, allow_gaps=query.allow_gaps)
