"""Many tiles in one request, for other nodes."""

import contextlib
import functools

from aiohttp import web
from msgspec import Struct

from satcached.api.routes.peers.on_behalf import on_behalf_of
from satcached.api.server.access import Access
from satcached.api.server.error_formats import ENVELOPED
from satcached.api.server.routing import Call, Routes
from satcached.api.server.streams import stream
from satcached.base.errors import Invalid, NotFound, Unavailable
from satcached.layers.layer import CachedLayer

MAX_BATCHES = 64  # being answered at once

routes = Routes(
    ENVELOPED,
    "Tiles",
    access=Access.TILES,
    unknown=None,
    produces="application/x-satcached-batch",
)


class BatchOptions(Struct):
    fetch: bool = True


class _Answering(set[object]):
    """The batches that a daemon is answering."""


@routes.add("POST", "/layers/{layer}/tiles/batch")
@routes.add("POST", "/tiles/batch")
async def tile_batch(call: Call, query: BatchOptions, body: bytes) -> web.StreamResponse:
    """Many tiles, in the binary protocol between nodes. See docs/protocol.md."""
    from satcached.api.routes.peers.batch_answer import BatchAnswer
    from satcached.sources import frames

    try:
        request, tiles = frames.read_request(body)
    except ValueError as error:
        raise Invalid(f"The batch request cannot be used: {error}.") from None
    layer, config, services = call.named_layer(), call.server_config, call.services
    if request.as_peer and not isinstance(layer, CachedLayer):
        raise NotFound(call.layers.why_not_writable(layer.name))
    get = functools.partial(
        layer.get, deadline_s=config.miss_deadline, on_behalf=on_behalf_of(call)
    )
    may_fetch = query.fetch and not request.as_peer
    answer = BatchAnswer(request, tiles, layer, config, get if may_fetch else None)
    answering = services.extensions.setdefault(_Answering, _Answering())
    if len(answering) >= MAX_BATCHES:
        raise Unavailable("Too many batches are being answered at once.", 1)
    answering.add(answer)
    try:
        async with contextlib.aclosing(answer.chunks()) as chunks:
            # The header makes nginx pass each frame on at once.
            return await stream(call, chunks, frames.CONTENT_TYPE, {"X-Accel-Buffering": "no"})
    finally:
        answering.remove(answer)
