"""Whether a stored tile may be asked for conditionally: a 304 would not repair a damaged one."""

import contextlib
from sqlite3 import Connection

from satcached.base.tile_data import Validators
from satcached.geo.tile import Tile
from satcached.store import tiles
from satcached.store.keys import key_of
from satcached.store.tiles import TileInfo


def info(db: Connection, tile: Tile, known: TileInfo | None = None) -> TileInfo | None:
    """None unless the tile reads back whole. One that is still as `known` is not read again."""
    held = tiles.info(db, tile)
    with contextlib.suppress(tiles.ChecksumError):
        if held and (held == known or tiles.read(db, key_of(tile))):
            return held
    return None


def validators(held: TileInfo | None) -> Validators | None:
    return Validators(held.upstream_etag, held.upstream_date) if held else None
