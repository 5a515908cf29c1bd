"""/api/v1/locations: locations by any name, such as "Pier 7".

The routes of /api/v1.0 promise their clients ids of letters and digits, and no other field.
So a location with another name gets such an id, and its name is kept beside it.
"""

import itertools
import re
import unicodedata
from collections.abc import Sequence
from sqlite3 import Connection
from typing import Annotated

from msgspec import Meta, Struct
from msgspec.structs import replace

from satcached.api.server.error_formats import V1
from satcached.api.server.routing import Call, Routes
from satcached.base.errors import Conflict, Invalid
from satcached.base.text import one_line
from satcached.station.locations import records, wire
from satcached.station.locations.records import Location

routes = Routes(V1, "Locations")

MAX_LISTED = 1000
_NAMED = """SELECT id, coalesce(name, id), longitude, latitude, created
            FROM locations LEFT JOIN location_names USING (id)"""

Name = Annotated[str, Meta(min_length=1, max_length=255)]


class NamedLocation(Struct):
    id: str
    name: str
    longitude: float
    latitude: float
    created: str


class NewName(wire.LocationPosition):
    name: Name


class NameFilter(Struct):
    name: Name | None = None
    limit: Annotated[int, Meta(ge=1, le=MAX_LISTED)] = MAX_LISTED


class NamedLocations(Struct):
    locations: list[NamedLocation]
    total: int


@routes.add("POST", "/api/v1/locations", status=201)
async def create_named_location(call: Call, body: NewName) -> NamedLocation:
    """Create a location with any name. Its id is made from the name's letters and digits."""
    if not (name := _tidy(body.name)):
        raise Invalid.of({"name": "`name` must not be blank."})
    letters = re.sub(r"[^a-zA-Z0-9]", "", unicodedata.normalize("NFKD", name))
    stem = name if letters == name else letters[:200] or "location"
    return await call.store.add(_create, name, wire.location(stem, body, call.now))


@routes.add("GET", "/api/v1/locations")
async def list_named_locations(call: Call, query: NameFilter) -> NamedLocations:
    """The first locations by id, or the one that has `name` as its name or id."""
    if query.name is None:
        return await call.db.read(_first, query.limit)
    found = list((await call.db.read(find, [query.name])).values())
    return NamedLocations(found, len(found))


def find(db: Connection, names: Sequence[str]) -> dict[str, NamedLocation]:
    """By each of `names` that is a location's name or id."""
    query = f"{_NAMED} WHERE id = coalesce((SELECT id FROM location_names WHERE name = ?1), ?1)"
    rows = ((name, db.execute(query, (_tidy(name),)).fetchone()) for name in names)
    return {name: NamedLocation(*row) for name, row in rows if row}


def _tidy(name: str) -> str:
    """Two names that look the same must be the same."""
    name = one_line(name.encode(errors="replace").decode())
    return unicodedata.normalize("NFC", " ".join(name.split()))


def _first(db: Connection, limit: int) -> NamedLocations:
    rows = db.execute(f"{_NAMED} ORDER BY id LIMIT ?", (limit,)).fetchall()
    (total,) = db.execute("SELECT count(*) FROM locations").fetchone()
    return NamedLocations([NamedLocation(*row) for row in rows], total)


def _create(db: Connection, name: str, new: Location) -> NamedLocation:
    if taken := find(db, [name]).get(name):
        raise Conflict(f"There is already a location {taken.name}, with the id {taken.id}.")
    ids = itertools.chain([new.id], (f"{new.id}n{number}" for number in itertools.count(2)))
    made = next(each for each in ids if records.create(db, [replace(new, id=each)]))
    if made != name:
        db.execute("INSERT INTO location_names VALUES (?, ?)", (made, name))
    return find(db, [made])[made]
