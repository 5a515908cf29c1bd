"""/entities and /geometries"""

import contextlib
import functools
import math

from aiohttp import web
from msgspec import Struct, field

from satcached.api.server.error_formats import ENVELOPED, Envelope
from satcached.api.server.routing import Call, Routes
from satcached.base.errors import Invalid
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
    found = await call.db.query(published.find_entities(query.q.strip(), by_slug_too=True))
    items = functools.partial(published.entities, with_hashes=is_on(query.include_hashes))
    return await listing(call, [(seq, 0) for seq in found if seq], query, items)


@routes.add("GET", "/entities/search")
async def search_entities(call: Call, query: EntitySearch) -> list[Entity]:
    """Entities whose name holds `name`."""
    name, limit = query.name.strip(), _whole(query.limit) or SEARCH_LIMIT
    limit = min(limit, MAX_SEARCH_LIMIT) if limit > 0 else SEARCH_LIMIT
    found = await call.db.query(published.find_entities(name, by_slug_too=False)) if name else []
    seqs = [seq for seq in found if seq][:limit]
    return await call.db.query(published.entities(seqs, is_on(query.include_hashes)))


@routes.add("GET", "/entities/{entity_id}")
async def get_entity(call: Call, query: Hashed) -> Entity:
    """One published entity."""
    key, with_hashes = call.path("entity_id"), is_on(query.include_hashes)
    return await call.db.query_one(published.entity_by_id(key, with_hashes))


@routes.add("GET", "/geometries", produces=Envelope[FeatureCollection])
async def list_geometries(call: Call, query: GeometryFilter) -> web.StreamResponse:
    """Published geometries that touch a box, at a time, of an entity."""
    edges = [_finite(edge) for edge in (query.west, query.south, query.east, query.north)]
    if len(numbers := [edge for edge in edges if edge is not None]) < 4:
        raise Invalid("Missing/invalid bbox")
    if (time := _whole(query.time)) is None and query.time.strip():
        raise Invalid("Invalid time")
    touching = published.find_geometries(Box(*numbers), time, query.entity_id.strip())
    items = functools.partial(published.features, with_hashes=is_on(query.include_hashes))
    return await listing(call, await call.db.query(touching), query, items, FeatureCollection)


def _finite(text: str) -> float | None:
    with contextlib.suppress(ValueError):
        return number if math.isfinite(number := float(text)) else None
    return None


def _whole(text: str) -> int | None:
    number = _finite(text)
    return None if number is None else int(max(-(2**62), min(number, 2**62)))
