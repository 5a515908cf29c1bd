"""Whether a stored tile may be asked for conditionally: a 304 would not repair a damaged one."""

import contextlib
from sqlite3 import Connection

from satcached.geo.keys import key_of
from satcached.geo.tile import Tile
from satcached.media.tile_data import Validators
from satcached.store.tiles import tile_rows
from satcached.store.tiles.tile_rows import TileInfo


def info(db: Connection, tile: Tile, known: TileInfo | None = None) -> TileInfo | None:
    """None unless the tile reads back whole. One that is still as `known` is not read again."""
    held = tile_rows.info(db, tile)
    with contextlib.suppress(tile_rows.ChecksumError):
        if held and (held == known or tile_rows.read(db, key_of(tile))):
            return held
    return None


def validators(held: TileInfo | None) -> Validators | None:
    return Validators(held.upstream_etag, held.upstream_date) if held else None
