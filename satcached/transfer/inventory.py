"""What a store holds, and how another store's list compares with it."""

import hashlib
from collections.abc import Iterator
from enum import Enum, auto
from sqlite3 import Connection

from satcached.base.errors import Conflict
from satcached.media import media
from satcached.store.tiles import tile_rows, tileset
from satcached.transfer.inventory_file import DIGEST_BYTES, Entry, InventoryHeader


class Theirs(Enum):
    """What the listed tile is, beside ours."""

    SAME = auto()
    NEWER = auto()
    OLDER = auto()
    UNDATED = auto()  # it differs, and nothing tells which is newer
    UNCOMPARED = auto()  # ours is damaged


class StoreInventory:
    """The tiles that pass their checksum. A damaged one is left out, so that it is sent again."""

    def __init__(self, db: Connection) -> None:
        self._db = db
        self.listed = self.damaged = 0

    def __iter__(self) -> Iterator[Entry]:
        for (key,) in self._db.execute("SELECT key FROM ledger ORDER BY key"):
            if entry := entry_of(self._db, key):
                self.listed += 1
                yield entry
            else:
                self.damaged += 1


def header_of(db: Connection, layer: str) -> InventoryHeader:
    held = tileset.load(db)
    return InventoryHeader(layer, held.name if held else None)


def check_tileset(ours: InventoryHeader, theirs: InventoryHeader) -> str | None:
    """Raises for other imagery. Returns a warning if that cannot be told."""
    if ours.tileset == theirs.tileset:
        return None
    if ours.tileset is None or theirs.tileset is None:
        nameless = "This store" if ours.tileset is None else "The list"
        return f"{nameless} names no tile set, so nothing checks that both are the same imagery."
    raise Conflict(
        f"The list is of other imagery: its tile set is {theirs.tileset}, but layer {ours.layer} "
        f"holds {ours.tileset}. Choose another --layer; or, if the imagery is the same, "
        "give both nodes the same `tileset`."
    )


def entry_of(db: Connection, key: int) -> Entry | None:
    """The digest is of the bytes as an export writes them, which is what an import stores."""
    try:
        held = tile_rows.read(db, key)
    except tile_rows.ChecksumError:
        return None
    if held is None:
        return None
    digest = hashlib.sha256(media.without_zlib(held.data)).digest()[:DIGEST_BYTES]
    return Entry(key, digest, int(held.checked_at), tile_rows.is_imported(db, key))


def compare(ours: Entry, theirs: Entry) -> Theirs:
    """An imported tile may be much older than its time, so its time never proves it newer."""
    if ours.digest == theirs.digest:
        return Theirs.SAME
    if theirs.checked_at > ours.checked_at and not theirs.is_imported:
        return Theirs.NEWER
    if ours.checked_at > theirs.checked_at and not ours.is_imported:
        return Theirs.OLDER
    return Theirs.UNDATED
