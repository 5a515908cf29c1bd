"""Reading what is published, and the hashes by which an editor detects a conflict."""

import hashlib
import json
from collections.abc import Sequence
from sqlite3 import Connection, Row
from typing import Any

import msgspec
from msgspec import UNSET, Raw, Struct, UnsetType

from satcached.geo.tile import Box
from satcached.station.rows import marks
from satcached.store.db.queries import Query

_LEGACY_TYPES = (None, "line", "path")
_BY_NAME = "ORDER BY name COLLATE NOCASE, seq"
_ENTITIES = """SELECT id, name, slug, description, type_id, status, created_at, updated_at,
        (SELECT count(*) FROM area_links WHERE entity_id = area_entities.id)
    FROM area_entities"""
_FEATURES = """SELECT id, type, time_start, time_end, binding, updated_at, geometry,
        (SELECT json_group_array(json_array(area_links.seq, e.id, name, type_id))
         FROM area_links JOIN area_entities AS e ON e.id = entity_id WHERE geometry_id = g.id),
        (SELECT job_id FROM area_jobs WHERE geometry_id = g.id ORDER BY seq DESC LIMIT 1)
    FROM area_geometries AS g"""


class Entity(Struct):
    id: str
    name: str
    slug: str | None
    description: str | None
    type_id: str
    status: int
    created_at: str
    updated_at: str
    geometry_count: int
    hash: str | UnsetType = UNSET


class Properties(Struct):
    id: str
    type: str | None
    time_start: int | None
    time_end: int | None
    binding: list[str]
    entity_id: str | None
    entity_ids: list[str]
    entity_name: str | None
    entity_names: list[str]
    entity_type_id: str | None
    updated_at: str | UnsetType = UNSET
    hash: str | UnsetType = UNSET
    links_hash: str | UnsetType = UNSET
    job_id: str | UnsetType | None = UNSET


class Feature(Struct, tag=True):
    properties: Properties
    geometry: Raw


class FeatureCollection(Struct, tag=True):
    features: list[Feature]


def digest(value: object) -> str:
    """SHA-256 of compact JSON with sorted keys."""
    return hashlib.sha256(msgspec.json.encode(value, order="sorted")).hexdigest()


def seq_of(db: Connection, table: str, key: str) -> int | None:
    row = db.execute(f"SELECT seq FROM {table} WHERE id = ? AND NOT is_deleted", (key,)).fetchone()
    return row[0] if row else None


def find_entities(text: str, *, by_slug_too: bool) -> Query[int | None]:
    """For each entity by name, its `seq` if it matches, and else None.

    Case is folded in Python, because SQLite folds only ASCII letters.
    """
    wanted = text.casefold()

    def seq_if_matching(row: Row) -> int | None:
        seq, name, slug = row
        is_match = wanted in name.casefold() or (by_slug_too and wanted in (slug or "").casefold())
        return seq if is_match else None

    sql = f"SELECT seq, name, slug FROM area_entities WHERE NOT is_deleted {_BY_NAME}"
    return Query(sql, (), seq_if_matching)


def entities(seqs: Sequence[int], with_hashes: bool) -> Query[Entity]:
    sql = f"{_ENTITIES} WHERE seq IN ({marks(seqs)}) {_BY_NAME}"
    return Query(sql, seqs, lambda row: _entity(row, with_hashes))


def entity_by_id(key: str, with_hashes: bool) -> Query[Entity]:
    sql = f"{_ENTITIES} WHERE id = ? AND NOT is_deleted"
    return Query(sql, [key], lambda row: _entity(row, with_hashes), "Entity not found")


def _entity(row: Row, with_hashes: bool) -> Entity:
    found = Entity(*row)
    if with_hashes:
        found.hash = digest(dict(zip(Entity.__struct_fields__[:6], row, strict=False)))
    return found


def find_geometries(box: Box, time: int | None, entity_id: str) -> Query[tuple[int, int]]:
    """Each one's `seq`, and the size of its shape.

    Either box may cross the antimeridian; its `west` is then greater than its `east`.
    """
    return Query(
        """SELECT seq, length(geometry) FROM area_geometries
           WHERE NOT is_deleted AND south <= ?4 AND north >= ?2
           AND (west <= ?3) + (east >= ?1) + (west > east) + (?1 > ?3) >= 2
           AND (?5 IS NULL OR ?5 BETWEEN coalesce(time_start, ?5) AND coalesce(time_end, ?5))
           AND (?6 = '' OR id IN (SELECT geometry_id FROM area_links WHERE entity_id = ?6))
           ORDER BY seq""",
        (*box, time, entity_id),
        tuple,
    )


def features(seqs: Sequence[int], with_hashes: bool) -> Query[Feature]:
    sql = f"{_FEATURES} WHERE seq IN ({marks(seqs)}) ORDER BY seq"
    return Query(sql, seqs, lambda row: _feature(row, with_hashes))


def feature(db: Connection, seq: int, with_hashes: bool) -> Feature:
    return features([seq], with_hashes).one(db)


def _feature(row: Row, with_hashes: bool) -> Feature:
    key, kind, start, end, binding, updated_at, shape, linked, job_id = row
    links = [link[1:] for link in sorted(json.loads(linked))]
    first_id, first_name, first_type = links[0] if links else (None, None, None)
    own: dict[str, Any] = {"id": key, "time_start": start, "time_end": end}
    own["binding"] = json.loads(binding)
    properties = Properties(
        **own,
        type=first_type if kind in _LEGACY_TYPES else kind,
        entity_id=first_id,
        entity_ids=[link[0] for link in links],
        entity_name=first_name,
        entity_names=[link[1] for link in links],
        entity_type_id=first_type,
    )
    if with_hashes:
        properties.updated_at = updated_at
        properties.hash = digest(own | {"type": kind, "geometry": msgspec.json.decode(shape)})
        properties.links_hash = digest(sorted(properties.entity_ids))
        properties.job_id = job_id
    return Feature(properties, Raw(shape))
