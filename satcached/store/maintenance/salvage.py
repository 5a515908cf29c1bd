"""Reads the rows of a damaged table, skipping unreadable pages."""

import contextlib
import hashlib
import sqlite3
from collections.abc import Iterator
from sqlite3 import Connection
from typing import Any

from satcached.geo.keys import flip, key_of
from satcached.geo.tile import MAX_ZOOM, Tile
from satcached.store.tiles.tile_rows import checksum

Row = tuple[Any, ...]

UNREADABLE = (sqlite3.DatabaseError, UnicodeDecodeError, MemoryError)
# After this many consecutive unreadable row ids, the step size doubles.
SINGLE_STEPS = 2000
TILE_COLUMNS = 12
LAST_ROW_ID = 2**62


def quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def rows(db: Connection, table: str) -> Iterator[Row]:
    name = quoted(table)
    try:
        db.execute(f"EXPLAIN SELECT rowid FROM {name}")
    except UNREADABLE:  # skipping bad pages needs row ids
        with contextlib.suppress(*UNREADABLE):
            yield from db.execute(f"SELECT * FROM {name}")
        return
    for row_id in _row_ids(db, name):
        with contextlib.suppress(*UNREADABLE):
            yield from db.execute(f"SELECT * FROM {name} WHERE rowid = ?", (row_id,)).fetchall()


def valid_tile(row: Row) -> Tile | None:
    """The address of a row of `tiles`, if it is valid and the bytes match both checksums."""
    if len(row) != TILE_COLUMNS:
        return None
    _, z, x, tms_row, version, created_at, updated_at, _, _, crc32, sha256, data = row
    if not (
        all(type(number) is int for number in (z, x, tms_row, version))
        and type(created_at) is type(updated_at) is float
        and 0 <= z <= MAX_ZOOM
        and type(data) is bytes
        and hashlib.sha256(data).digest() == sha256
    ):
        return None
    tile = Tile(z, x, flip(z, tms_row))
    return tile if tile.is_valid and checksum(key_of(tile), data) == crc32 else None


def _row_ids(db: Connection, name: str) -> Iterator[int]:
    query = f"SELECT rowid FROM {name} WHERE rowid >= ? ORDER BY rowid LIMIT 1"
    start, failures = 0, 0
    while start <= LAST_ROW_ID:
        try:
            found = db.execute(query, (start,)).fetchall()
        except UNREADABLE:
            found = [(-1,)]
        if not found:
            return
        if found[0][0] >= start:
            yield found[0][0]
            start, failures = found[0][0] + 1, 0
        else:
            failures += 1
            start += 1 << max(0, failures - SINGLE_STEPS)
