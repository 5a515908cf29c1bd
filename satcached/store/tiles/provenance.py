"""Where each imported tile's pixels came from. It is kept by tile, since imports may overlap."""

import json
from collections.abc import Iterable, Mapping, Sequence
from sqlite3 import Connection
from typing import Annotated

import msgspec
from msgspec import Meta, Struct

from satcached.store.db import schema
from satcached.store.db.connections import damaged

MAX_LISTED = 100


class Provenance(Struct, frozen=True):
    """One source of pixels, such as a flight's orthophoto. Null means that it is not known."""

    name: Annotated[str, Meta(max_length=200)]
    metres_per_pixel: Annotated[float, Meta(gt=0, le=1e8)] | None = None  # on the ground
    captured: Annotated[str, Meta(max_length=40)] | None = None  # a date, in ISO 8601


def of_tiles(db: Connection, keys: Iterable[int]) -> dict[int, list[Provenance]]:
    """For those of the tiles whose sources are known, the oldest import first."""
    found: dict[int, list[Provenance]] = {}
    if schema.version(db) >= schema.FIRST_WITH_SOURCES:
        query = """SELECT tile_sources.key, description FROM json_each(?) AS asked
            CROSS JOIN tile_sources ON tile_sources.key = asked.value
            CROSS JOIN sources ON sources.id = source ORDER BY source"""
        for key, description in db.execute(query, (json.dumps(list(set(keys))),)).fetchall():
            found.setdefault(key, []).append(_decoded(description))
    return found


def listed(db: Connection) -> list[Provenance]:
    """The sources that still have a tile, the newest import first."""
    if schema.version(db) < schema.FIRST_WITH_SOURCES:
        return []
    query = """SELECT description FROM sources
        WHERE EXISTS (SELECT 1 FROM tile_sources WHERE source = id) ORDER BY id DESC LIMIT ?"""
    return [_decoded(text) for (text,) in db.execute(query, (MAX_LISTED,)).fetchall()]


def save(db: Connection, by_key: Mapping[int, Sequence[Provenance]]) -> None:
    """Call after `tile_rows.put`, which forgets a tile's sources."""
    ids = {}
    for source in dict.fromkeys(each for sources in by_key.values() for each in sources):
        (ids[source],) = db.execute(
            """INSERT INTO sources (description) VALUES (?1)
               ON CONFLICT DO UPDATE SET description = ?1 RETURNING id""",
            (msgspec.json.encode(source).decode(),),
        ).fetchall()[0]
    db.execute(
        "DELETE FROM tile_sources WHERE key IN (SELECT value FROM json_each(?))",
        (json.dumps(list(by_key)),),
    )
    rows = [(key, ids[each]) for key, sources in by_key.items() for each in sources]
    db.execute(
        """INSERT OR IGNORE INTO tile_sources
           SELECT json_extract(value, '$[0]'), json_extract(value, '$[1]') FROM json_each(?)""",
        (json.dumps(rows),),
    )


def drop_unused(db: Connection) -> None:
    db.execute(
        "DELETE FROM sources WHERE NOT EXISTS (SELECT 1 FROM tile_sources WHERE source = id)"
    )


def _decoded(description: str) -> Provenance:
    try:
        return msgspec.json.decode(description, type=Provenance)
    except (msgspec.DecodeError, TypeError):
        raise damaged("a tile's source is unreadable") from None
