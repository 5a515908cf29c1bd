"""/api/v1.0/locations"""

from collections.abc import AsyncIterator, Callable, Sequence
from typing import Any

import msgspec
from aiohttp import web

from satcached.api.server.bodies import LARGE_BODY
from satcached.api.server.error_formats import Failure
from satcached.api.server.routing import Call, Routes
from satcached.api.server.streams import stream
from satcached.base.errors import Conflict, Invalid, NotFound, StoreError
from satcached.station.locations import records, wire
from satcached.station.locations.records import DayCount, Location, Period
from satcached.station.locations.wire import LOCATIONS, checked_id
from satcached.store.db.queries import Query

routes = Routes(LOCATIONS, "Locations", unknown=None)

ALL = LOCATIONS.prefix
ONE = ALL + "/{name}"
ROWS_A_CHUNK = 500

_BATCH = {"max_body": LARGE_BODY, "produces": list[Location]}
_DELETION = {"status": 204, "other_statuses": (200,), "produces": ""}


@routes.add("POST", ALL, **_BATCH)
async def create_locations(call: Call, body: list[wire.NewLocation]) -> web.StreamResponse:
    """Create locations. One whose id is taken is left out of the answer."""
    new = [wire.location(given.id, given, call.now) for given in body]
    return await _array(call, _in_chunks(await call.store.add(records.create, new)))


@routes.add("PUT", ALL, **_BATCH)
async def move_locations(call: Call, body: list[wire.Move]) -> web.StreamResponse:
    """Move locations. One that does not exist is left out of the answer."""
    moves = [wire.location(given.id, given, call.now) for given in body]
    return await _array(call, _in_chunks(await call.db.write(records.move, moves)))


@routes.add("GET", ALL, produces=list[Location])
async def list_locations(call: Call, query: wire.Filter) -> web.StreamResponse:
    """All locations, those of some ids, or those created between two UTC dates."""
    ids, period = [checked_id(given) for given in query.id], query.period()
    if not ids:
        return await _array(call, _paged(call, records.page, period))
    if query.since or query.to:
        dates = ",".join(f"Some({given})" if given else "None" for given in (query.since, query.to))
        raise Invalid(
            "Invalid value (expected value to pass validation: It is not allowed to use id and "
            "timestamps filters simultaniously, but got: "
            f"(Period({dates}),Ids(List({', '.join(ids)}))))"
        )
    return await _array(call, _in_chunks(await call.db.query(records.named(ids))))


@routes.add("DELETE", ALL, **_DELETION)
async def delete_locations(call: Call, query: wire.Ids) -> web.Response:
    """Delete locations: 204 if there were any, 200 if not."""
    if not query.id:
        raise Invalid(
            "Invalid value for: query parameter id "
            "(expected size of value to be greater than or equal to 1, but got 0)"
        )
    return await _delete(call, query.id)


@routes.add("GET", ALL + "/-/stats", produces=list[DayCount])
async def count_locations(call: Call, query: wire.Dates) -> web.StreamResponse:
    """How many locations were created on each UTC date."""
    return await _array(call, _paged(call, records.days, query.period()))


@routes.add("POST", ONE)
async def create_location(call: Call, body: wire.NewPosition) -> Location:
    """Create a location."""
    new = wire.location(call.path("name"), body, call.now)
    if not await call.store.add(records.create, [new]):
        raise Conflict(f"Location {new.id} already exists")
    return new


@routes.add("GET", ONE)
async def get_location(call: Call) -> Location:
    """One location."""
    ids = [checked_id(call.path("name"))]
    return _found(call, await call.db.query(records.named(ids)))


@routes.add("PUT", ONE)
async def move_location(call: Call, body: wire.LocationPosition) -> Location:
    """Move a location."""
    moved = wire.location(call.path("name"), body, call.now)
    return _found(call, await call.db.write(records.move, [moved]))


@routes.add("DELETE", ONE, **_DELETION)
async def delete_location(call: Call) -> web.Response:
    """Delete a location: 204 if it was there, 200 if not."""
    return await _delete(call, [call.path("name")])


def _found(call: Call, locations: list[Location]) -> Location:
    if not locations:
        raise NotFound(f"Location {call.path('name')} not found")
    return locations[0]


async def _delete(call: Call, ids: list[str]) -> web.Response:
    deleted = await call.db.write(records.delete, list(map(checked_id, ids)))
    return web.Response(status=204 if deleted else 200)


async def _in_chunks(rows: Sequence[object]) -> AsyncIterator[Sequence[object]]:
    for start in range(0, len(rows), ROWS_A_CHUNK):
        yield rows[start : start + ROWS_A_CHUNK]


async def _paged(
    call: Call, page: Callable[[Period, Any, int], Query[Any]], period: Period
) -> AsyncIterator[Sequence[object]]:
    """Reads each chunk separately, so that a slow client keeps no transaction open."""
    last = None
    while rows := await call.db.query(page(period, last, ROWS_A_CHUNK)):
        yield rows
        last = rows[-1]


async def _array(call: Call, chunks: AsyncIterator[Sequence[object]]) -> web.StreamResponse:
    async def encoded() -> AsyncIterator[bytes]:
        lead = b"["
        try:
            async for rows in chunks:
                yield lead + msgspec.json.encode(rows)[1:-1]
                lead = b","
        except StoreError as error:
            if lead == b"[":
                raise
            yield lead + msgspec.json.encode(LOCATIONS.render(Failure.of(error)))  # 200 was sent
        yield b"[]" if lead == b"[" else b"]"

    return await stream(call, encoded(), "application/json", {})
