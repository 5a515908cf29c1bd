"""What the areas' routes share: who is acting, and lists that are paged or streamed whole."""

from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from typing import Annotated, Any

import msgspec
from aiohttp import web
from msgspec import Meta, Struct

from satcached.api.server.error_formats import Envelope
from satcached.api.server.query import one_value
from satcached.api.server.routing import Call
from satcached.api.server.streams import CHUNK_BYTES, stream
from satcached.station.areas.sections import Actor, ActorFields
from satcached.station.areas.snapshot import text_of
from satcached.store.db.queries import Query

ITEMS_A_CHUNK = 50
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
        one_value(request.query.items(), "user_id"),
        one_value(request.query.items(), "user"),
        request.headers.get("X-User-Id"),
    ]
    name = next(filter(None, map(text_of, names)), "anonymous")
    return Actor(name.encode(errors="replace").decode()[:500], call.now)


async def listing(
    call: Call,
    found: Sequence[tuple[Any, int]],
    page: Page,
    items: Callable[[list[Any]], Query[Any]],
    wrap: Callable[[Any], object] = lambda items: items,
) -> web.StreamResponse:
    """`found` has each item's key, and the size of its snapshot or shape, if one is sent.

    Items are loaded a chunk at a time, so that a list of large ones needs little memory.
    """
    frame = msgspec.json.encode(Envelope("success", wrap([_PLACE]), "OK", []))
    opening, _, closing = frame.partition(msgspec.json.encode(_PLACE))

    async def chunks() -> AsyncIterator[bytes]:
        lead = opening
        for keys in _in_chunks(found[page.offset :][: page.limit]):
            yield lead + msgspec.json.encode(await call.db.query(items(keys)))[1:-1]
            lead = b","
        yield opening + closing if lead is opening else closing

    return await stream(call, chunks(), "application/json", {"X-Total-Count": str(len(found))})


def _in_chunks(found: Sequence[tuple[Any, int]]) -> Iterator[list[Any]]:
    keys, total = list[Any](), 0
    for key, size in found:
        if keys and (len(keys) == ITEMS_A_CHUNK or total + size > CHUNK_BYTES):
            yield keys
            keys, total = [], 0
        keys.append(key)
        total += size
    if keys:
        yield keys
