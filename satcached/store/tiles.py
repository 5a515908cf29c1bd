"""Reading and writing single tiles."""

import hashlib
import zlib
from collections.abc import Iterable
from sqlite3 import Connection
from typing import NamedTuple

from satcached.geo.tile import Tile
from satcached.store import pins
from satcached.store.keys import flip, key_of

_JOINED = "ledger JOIN tiles ON tiles.id = ledger.tile_id"
_READ = f"SELECT tile_data, sha256, checked_at, crc32 FROM {_JOINED} WHERE key = ?"
INFO_COLUMNS = (
    "size, sha256, version, created_at, updated_at, checked_at, upstream_etag, upstream_date"
)


class Rotten(Exception):
    """A tile's bytes no longer match their checksum."""


class StoredTile(NamedTuple):
    data: bytes
    sha256: bytes
    checked_at: float


class TileInfo(NamedTuple):
    size: int
    sha256: bytes
    version: int
    created_at: float
    updated_at: float
    checked_at: float
    upstream_etag: str | None
    upstream_date: str | None


class NewTile(NamedTuple):
    """Checked bytes on their way in."""

    tile: Tile
    data: bytes
    extension: str
    checked_at: float
    layers: tuple[str, ...] = ()
    upstream_etag: str | None = None
    upstream_date: str | None = None


def read(db: Connection, key: int) -> StoredTile | None:
    rows = db.execute(_READ, (key,)).fetchall()
    if not rows:
        return None
    data, sha256, checked_at, crc32 = rows[0]
    if type(data) is not bytes or zlib.crc32(data) != crc32:
        raise Rotten
    return StoredTile(data, sha256, checked_at)


def info(db: Connection, tile: Tile) -> TileInfo | None:
    query = f"SELECT {INFO_COLUMNS} FROM {_JOINED} WHERE key = ?"
    row = db.execute(query, (key_of(tile),)).fetchone()
    return TileInfo(*row) if row else None


def infos(db: Connection, tiles: Iterable[Tile]) -> list[TileInfo | None]:
    return [info(db, tile) for tile in tiles]


def absent_since(db: Connection, tile: Tile) -> float | None:
    row = db.execute("SELECT checked_at FROM absent WHERE key = ?", (key_of(tile),)).fetchone()
    return row[0] if row else None


def put(db: Connection, new: NewTile, now: float, use: int) -> None:
    """Adds or replaces a tile. Its version rises only if its bytes differ."""
    (z, x, y), key = new.tile, key_of(new.tile)
    sha256 = hashlib.sha256(new.data).digest()
    content = (now, new.upstream_etag, new.upstream_date, zlib.crc32(new.data), sha256, new.data)
    known = db.execute(f"SELECT id, sha256 FROM {_JOINED} WHERE key = ?", (key,)).fetchone()
    if known is None:
        added = db.execute(
            "INSERT INTO tiles VALUES (NULL, ?, ?, ?, 1, ?, ?, ?, ?, ?, ?, ?)",
            (z, x, flip(z, y), now, *content),
        )
        db.execute(
            f"INSERT INTO ledger VALUES (?1, ?2, ?3, ?4, ?5, {pins.covered('?1')})",
            (key, added.lastrowid, len(new.data), new.checked_at, use),
        )
        return
    same = known[1] == sha256
    # SQLite writes only the pages that differ, so equal bytes cost next to nothing.
    db.execute(
        """UPDATE tiles SET version = version + NOT ?, updated_at = iif(?, updated_at, ?),
           upstream_etag = ?, upstream_date = ?, crc32 = ?, sha256 = ?, tile_data = ?
           WHERE id = ?""",
        (same, same, *content, known[0]),
    )
    db.execute(
        "UPDATE ledger SET size = ?, checked_at = ? WHERE key = ?",
        (len(new.data), new.checked_at, key),
    )


def confirm(db: Connection, tile: Tile, checked_at: float) -> bool:
    """Makes a stored tile fresh again; False if there is none."""
    update = "UPDATE ledger SET checked_at = ? WHERE key = ?"
    return db.execute(update, (checked_at, key_of(tile))).rowcount > 0


def mark_absent(db: Connection, tile: Tile, checked_at: float) -> bool:
    """False if we hold the tile: old imagery is better than none, so it stays."""
    if confirm(db, tile, checked_at):
        return False
    db.execute("INSERT OR REPLACE INTO absent VALUES (?, ?)", (key_of(tile), checked_at))
    return True


def forget_absent(db: Connection, before: float) -> None:
    """Marks inside a pinned job stay, since its coverage depends on them."""
    covered = pins.covered("absent.key")
    db.execute(f"DELETE FROM absent WHERE checked_at < ? AND NOT {covered}", (before,))


def remove(db: Connection, key: int) -> None:
    db.execute("DELETE FROM tiles WHERE id = (SELECT tile_id FROM ledger WHERE key = ?)", (key,))
