"""/api/v1/imports: how `satcached import` hands tiles to a running daemon."""

from typing import Annotated

import msgspec

from satcached.api.bodies import LARGE_BODY
from satcached.api.families import V1
from satcached.api.jobs import JobView, view
from satcached.api.routing import Call, Routes
from satcached.errors import Invalid
from satcached.transfer.importer import MAX_BATCH_TILES, Importer, Offer, Parcel

routes = Routes(V1, "Imports")

_Batch = Annotated[list[Parcel], msgspec.Meta(max_length=MAX_BATCH_TILES)]


@routes.add("POST", "/api/v1/imports", status=201)
async def begin_import(call: Call, body: Offer) -> JobView:
    """Begin an import, or be told why it cannot work."""
    job = await Importer(call.services.store).begin(body)
    call.services.uplink.notice_import()
    return view(call.services, job)


@routes.add("POST", "/api/v1/imports/{id}/tiles", max_body=LARGE_BODY)
async def add_tiles(call: Call, body: bytes) -> JobView:
    """Add a batch: a MessagePack array of up to 1,000 `[z, x, y, bytes]`."""
    try:
        parcels = msgspec.msgpack.decode(body, type=_Batch)
    except msgspec.DecodeError as error:
        raise Invalid(f"Not a batch of tiles: {error}.") from None
    return view(call.services, await Importer(call.services.store).add(call.uuid(), parcels))


@routes.add("POST", "/api/v1/imports/{id}/finish")
async def finish_import(call: Call) -> JobView:
    """Say that every batch has been sent."""
    return view(call.services, await Importer(call.services.store).finish(call.uuid()))
