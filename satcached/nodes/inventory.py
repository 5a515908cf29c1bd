"""The inventory: a node's word on which of some tiles it holds."""

from collections.abc import Callable, Iterable
from sqlite3 import Connection
from typing import Annotated

from msgspec import UNSET, Meta, Struct, UnsetType
from msgspec.structs import astuple

from satcached.base.clock import timestamp
from satcached.base.errors import Invalid
from satcached.config.settings import Zoom
from satcached.geo.keys import key_of
from satcached.geo.tile import Tile
from satcached.layers.cached import CachedLayer
from satcached.nodes.frames import Name, Validator
from satcached.store.tiles import expiry, provenance, tile_rows

MAX_INVENTORY = 5000


class TileAddress(Struct, forbid_unknown_fields=True):
    z: Zoom
    x: Annotated[int, Meta(ge=0, lt=2**22)]
    y: Annotated[int, Meta(ge=0, lt=2**22)]


class InventoryRequest(Struct):
    tiles: Annotated[list[TileAddress], Meta(max_length=MAX_INVENTORY)]


class InventorySource(Struct, rename="camel"):
    """Where an imported tile's pixels came from. Null means that it is not known."""

    name: str
    metres_per_pixel: float | None
    captured: str | None


class InventoryEntry(Struct, rename="camel"):
    z: int
    x: int
    y: int
    present: bool
    id: str
    size_bytes: int | None = None
    sha256: str | None = None
    version: int | None = None
    updated_at: str | None = None
    age_seconds: float | None = None
    lifetime_seconds: float | None = None  # the age at which it is stale, if headers are obeyed
    upstream_etag: str | None = None
    upstream_date: str | None = None
    absent: bool = False  # the upstream has said that it has none
    sources: list[InventorySource] | UnsetType = UNSET  # only of an imported tile


class Inventory(Struct, rename="camel"):
    results: list[InventoryEntry]
    tileset: str | None
    absence_rules: str  # a digest of the settings that turn an answer into "absent"; or empty
    station_tileset_id: str | None  # of the tiles that came through a station


class PeerInventoryEntry(Struct, rename="camel"):
    present: bool
    absent: bool = False
    sha256: str | None = None
    age_seconds: Annotated[float, Meta(ge=0, le=1e10)] | None = None
    lifetime_seconds: Annotated[float, Meta(ge=0)] | None = None
    upstream_etag: Validator | None = None
    upstream_date: Validator | None = None


class PeerInventory(Struct, rename="camel"):
    """The part of another node's `Inventory` that we read, with limits on its values."""

    results: list[PeerInventoryEntry]
    tileset: Name | None
    absence_rules: str | None = None  # release 1.0.0 sends none
    station_tileset_id: Name | None = None


def tiles_at(addresses: Iterable[tuple[int, int, int]]) -> list[Tile]:
    """The tiles of a request's field `tiles`. Raises Invalid."""
    tiles = [Tile(*address) for address in addresses]
    if outside := next((tile for tile in tiles if not tile.is_valid), None):
        raise Invalid.of({"tiles": f"`tiles`: {outside} is outside its zoom's grid."})
    return tiles


async def inventory_of(
    layer: CachedLayer, request: InventoryRequest, id_of: Callable[[Tile], str]
) -> Inventory:
    """Our answer to a request."""
    origin, time = layer.origin, layer.store.node.time
    asked = tiles_at((address.z, address.x, address.y) for address in request.tiles)

    def lifetime_s(db: Connection, tile: Tile) -> float | None:
        if not layer.store.obeys_headers:
            return None
        return round(expiry.lifetime_s(db, key_of(tile)) or origin.config.max_age, 3)

    def describe(db: Connection, tile: Tile) -> InventoryEntry:
        key = id_of(tile)
        if info := tile_rows.info(db, tile):
            return InventoryEntry(
                *tile,
                present=True,
                id=key,
                size_bytes=info.size,
                sha256=info.sha256.hex(),
                version=info.version,
                updated_at=timestamp(info.updated_at),
                age_seconds=round(time.age(info.checked_at), 3),
                lifetime_seconds=lifetime_s(db, tile),
                upstream_etag=info.upstream_etag,
                upstream_date=info.upstream_date,
            )
        since = tile_rows.absent_since(db, tile) if origin.extent.contains(tile) else None
        age_s = None if since is None else round(time.age(since), 3)
        return InventoryEntry(*tile, False, key, absent=since is not None, age_seconds=age_s)

    def describe_all(db: Connection) -> list[InventoryEntry]:
        entries = [describe(db, tile) for tile in asked]
        known = provenance.of_tiles(db, map(key_of, asked))
        for tile, entry in zip(asked, entries, strict=True):
            if sources := known.get(key_of(tile)):
                entry.sources = [InventorySource(*astuple(each)) for each in sources]
        return entries

    results = await layer.db.read(describe_all)
    return Inventory(results, origin.tileset, origin.absence_rules.answers, origin.station.accepted)
