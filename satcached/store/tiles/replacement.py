"""May this tile replace that one? Fetched and imported tiles pass `decide` on their way in.

- A store holds either vector or raster tiles.
- Only a job or another import replaces an imported tile, which may be the better one.
- An import leaves a tile alone that has the same bytes, unless the stored copy is damaged.
- Otherwise the new tile is written. So is a filler, which pictures then treat as absent.

A source's word that it has no such tile never removes one: see `tile_rows.mark_absent`.
"""

import contextlib
from collections.abc import Collection, Sequence
from enum import Enum, auto
from sqlite3 import Connection
from typing import NamedTuple

from satcached.base.errors import BadTile, Conflict
from satcached.media import media
from satcached.media.tile_data import TileData
from satcached.store.tiles import metadata, tile_rows

MAX_FILLER_BYTES = 1000  # a larger one is found out when it is decoded


class Cause(Enum):
    """Why a tile has come."""

    USE = auto()  # a client's miss, a renewal, or following the vehicle
    JOB = auto()
    IMPORT = auto()


class NewTile(NamedTuple):
    """A tile that is about to be stored."""

    key: int
    tile: TileData
    cause: Cause


class Decision(Enum):
    WRITE = auto()
    KEEP_STORED = auto()
    WRONG_KIND = auto()


def decide(db: Connection, new_tiles: Sequence[NewTile]) -> list[Decision]:
    """Call it in the transaction that writes them. In an empty store, the first sets the kind."""
    if not new_tiles:
        return []
    holds_vector = (metadata.tile_format(db) or new_tiles[0].tile.extension) == metadata.VECTOR
    # One statement for the batch, because each competes for the GIL.
    imported = [key for key, _, cause in new_tiles if cause is Cause.IMPORT]
    stored = set(tile_rows.stored_keys(db, imported) if imported else ())

    def decision(key: int, tile: TileData, cause: Cause) -> Decision:
        if (tile.extension == metadata.VECTOR) != holds_vector:
            return Decision.WRONG_KIND
        if cause is Cause.USE and not may_renew(db, key):  # imported while this was on its way
            return Decision.KEEP_STORED
        if cause is Cause.IMPORT and key in stored and _has_same_bytes(db, key, tile):
            return Decision.KEEP_STORED
        return Decision.WRITE

    return [decision(*new) for new in new_tiles]


def may_renew(db: Connection, key: int) -> bool:
    """Ask before a renewal, so that no tile is fetched that would not be written."""
    return not tile_rows.is_imported(db, key)


def refuse_other_kind(db: Connection, are_vector: Collection[bool]) -> None:
    """For an import, which is refused whole rather than tile by tile."""
    if len(set(are_vector)) > 1:
        raise Conflict("A store cannot take both vector and raster tiles.")
    held = metadata.tile_format(db)
    if held and are_vector and (held == metadata.VECTOR) not in are_vector:
        ours, theirs = ("vector", "raster") if held == metadata.VECTOR else ("raster", "vector")
        raise Conflict(f"The store holds {ours} tiles, so it cannot take {theirs} ones.")


def is_filler(tile: TileData) -> bool:
    """Whether it is a tiny picture, such as servers send for a place of which they have none."""
    with contextlib.suppress(BadTile):
        if tile.media and not tile.media.is_vector and len(tile.data) <= MAX_FILLER_BYTES:
            return media.tile_size(tile.data) is None
    return False


def _has_same_bytes(db: Connection, key: int, new: TileData) -> bool:
    with contextlib.suppress(tile_rows.ChecksumError):
        held = tile_rows.read(db, key)
        return held is not None and held.data == new.data
    return False
