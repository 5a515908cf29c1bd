"""What the areas' routes share: who is acting, and lists that are paged or streamed whole."""

from collections.abc import AsyncIterator, Callable, Sequence
from sqlite3 import Connection
from typing import Annotated, Any

import msgspec
from aiohttp import web
from msgspec import Meta, Struct

from satcached.api.server.error_formats import Envelope
from satcached.api.server.routing import Call
from satcached.api.server.streams import CHUNK_BYTES, stream
from satcached.station.areas.sections import Actor, ActorFields
from satcached.station.areas.snapshot import text_of

_PLACE = "\0items"


class Page(Struct, kw_only=True):
    limit: Annotated[int, Meta(ge=1, le=1000)] | None = None
    offset: Annotated[int, Meta(ge=0, le=2**53)] = 0


class History(Page, kw_only=True):
    include_snapshot: str = ""


def is_on(flag: str) -> bool:
    return flag.lower() in ("1", "true")


def actor(call: Call, body: ActorFields | None = None) -> Actor:
    request = call.request
    names = [
        call.claims and call.claims.subject,
        *(getattr(body, name, None) for name in ActorFields.__struct_fields__),
        request.query.get("user_id"),
        request.query.get("user"),
        request.headers.get("X-User-Id"),
    ]
    name = next(filter(None, map(text_of, names)), "anonymous")
    return Actor(name.encode(errors="replace").decode()[:500], call.now)


async def listing(
    call: Call,
    keys: Sequence[Any],
    page: Page,
    read: Callable[[Connection, Any], object],
    wrap: Callable[[Any], object] = lambda items: items,
) -> web.StreamResponse:
    """Loads one item at a time, so that a list of large snapshots needs little memory."""
    chosen = iter(keys[page.offset :][: page.limit])
    frame = msgspec.json.encode(Envelope("success", wrap([_PLACE]), "OK", []))
    opening, _, closing = frame.partition(msgspec.json.encode(_PLACE))

    def next_chunk(db: Connection) -> bytes:
        chunk = bytearray()
        while len(chunk) < CHUNK_BYTES and (key := next(chosen, None)) is not None:
            chunk += b"," + msgspec.json.encode(read(db, key))
        return bytes(chunk)

    async def chunks() -> AsyncIterator[bytes]:
        yield opening + (await call.db.read(next_chunk))[1:]
        while chunk := await call.db.read(next_chunk):
            yield chunk
        yield closing

    return await stream(call, chunks(), "application/json", {"X-Total-Count": str(len(keys))})
