"""/api/v1/link/usage: counts bytes that another program has sent over the link."""

from typing import Annotated

from msgspec import Meta, Struct

from satcached.api.routes.system.link import LinkView, view
from satcached.api.server.error_formats import V1
from satcached.api.server.routing import Call, Routes

routes = Routes(V1, "Link and status")

MAX_BYTES = 10**9


class Spent(Struct):
    bytes: Annotated[int, Meta(ge=0, le=MAX_BYTES)]


@routes.add("POST", "/api/v1/link/usage")
async def add_link_usage(call: Call, body: Spent) -> LinkView:
    """Add bytes to the link's usage, as `satcached doctor` does. This cannot be undone."""
    await call.links.add_usage(body.bytes)
    return view(call.services)
