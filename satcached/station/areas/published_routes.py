"""/entities and /geometries"""

import contextlib
import functools
import math
from sqlite3 import Connection

from aiohttp import web
from msgspec import Struct, field

from satcached.api.server.error_formats import ENVELOPED, Envelope
from satcached.api.server.routing import Call, Routes
from satcached.base.errors import Invalid, NotFound
from satcached.geo.tile import Box
from satcached.station.areas import published
from satcached.station.areas.published import Entity, FeatureCollection
from satcached.station.areas.wire import Page, is_on, listing

routes = Routes(ENVELOPED, "Areas", unknown=None)

SEARCH_LIMIT, MAX_SEARCH_LIMIT = 25, 100


class Hashed(Page, kw_only=True):
    include_hashes: str = ""


class EntityFilter(Hashed, kw_only=True):
    q: str = ""


class EntitySearch(Struct):
    name: str = ""
    limit: str = ""
    include_hashes: str = ""


class GeometryFilter(Hashed, kw_only=True):
    """The box is required. Numbers come as text, so that their errors are the contract's."""

    west: str = field(default="", name="minLng")
    south: str = field(default="", name="minLat")
    east: str = field(default="", name="maxLng")
    north: str = field(default="", name="maxLat")
    time: str = ""
    entity_id: str = ""


@routes.add("GET", "/entities", produces=Envelope[list[Entity]])
async def list_entities(call: Call, query: EntityFilter) -> web.StreamResponse:
    """Published entities by name; `q` is looked for in names and slugs."""
    db = call.db
    found = await db.read(published.find_entities, query.q.strip(), by_slug_too=True)
    read = functools.partial(published.entity, with_hashes=is_on(query.include_hashes))
    return await listing(call, found, query, read)


@routes.add("GET", "/entities/search")
async def search_entities(call: Call, query: EntitySearch) -> list[Entity]:
    """Entities whose name holds `name`."""
    name, limit = query.name.strip(), _whole(query.limit) or SEARCH_LIMIT
    limit = min(limit, MAX_SEARCH_LIMIT) if limit > 0 else SEARCH_LIMIT

    def search(db: Connection) -> list[Entity]:
        found = published.find_entities(db, name, by_slug_too=False)[:limit]
        return [published.entity(db, seq, is_on(query.include_hashes)) for seq in found]

    return await call.db.read(search) if name else []


@routes.add("GET", "/entities/{entity_id}")
async def get_entity(call: Call, query: Hashed) -> Entity:
    """One published entity."""

    def read(db: Connection) -> Entity:
        if (seq := published.seq_of(db, "area_entities", call.path("entity_id"))) is None:
            raise NotFound("Entity not found")
        return published.entity(db, seq, is_on(query.include_hashes))

    return await call.db.read(read)


@routes.add("GET", "/geometries", produces=Envelope[FeatureCollection])
async def list_geometries(call: Call, query: GeometryFilter) -> web.StreamResponse:
    """Published geometries that touch a box, at a time, of an entity."""
    edges = [_finite(edge) for edge in (query.west, query.south, query.east, query.north)]
    if len(numbers := [edge for edge in edges if edge is not None]) < 4:
        raise Invalid("Missing/invalid bbox")
    if (time := _whole(query.time)) is None and query.time.strip():
        raise Invalid("Invalid time")
    db = call.db
    found = await db.read(published.find_geometries, Box(*numbers), time, query.entity_id.strip())
    read = functools.partial(published.feature, with_hashes=is_on(query.include_hashes))
    return await listing(call, found, query, read, FeatureCollection)


def _finite(text: str) -> float | None:
    with contextlib.suppress(ValueError):
        return number if math.isfinite(number := float(text)) else None
    return None


def _whole(text: str) -> int | None:
    number = _finite(text)
    return None if number is None else int(max(-(2**62), min(number, 2**62)))
