"""Opening SQLite connections, and saying what their errors mean."""

import sqlite3
from pathlib import Path
from sqlite3 import Connection

from satcached.errors import NoRoom, StoreDamaged, StoreError

BUSY_WAIT_S = 2.0
PAGE_CACHE_KIB = 1024


def connect(path: Path, mode: str = "ro", *, wait_s: float = BUSY_WAIT_S) -> Connection:
    """A connection in autocommit mode, for one thread at a time. `mode` is SQLite's URI mode."""
    db = sqlite3.connect(
        f"{path.absolute().as_uri()}?mode={mode}",
        uri=True,
        timeout=wait_s,
        isolation_level=None,
        check_same_thread=False,
    )
    try:
        db.execute(f"PRAGMA cache_size = -{PAGE_CACHE_KIB}")
        db.execute("PRAGMA mmap_size = 0")  # mapped, a bad sector would be SIGBUS, not an error
    except sqlite3.Error:
        db.close()
        raise
    return db


def connect_for_reading(path: Path, *, wait_s: float = BUSY_WAIT_S) -> Connection:
    """Also opens a WAL file on read-only media, where SQLite cannot make its shared memory."""
    try:
        return connect(path, wait_s=wait_s)
    except sqlite3.OperationalError as error:
        if primary_code(error) not in (sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_READONLY):
            raise
        return connect(path, "ro&immutable=1")


def primary_code(error: sqlite3.Error) -> int:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF


def explain(error: sqlite3.Error, path: Path) -> Exception:
    """The StoreError for a fault of the file or disk; any other error is a bug, and stays."""
    match primary_code(error):
        case sqlite3.SQLITE_FULL:
            return NoRoom(f"The disk that holds {path.name} is full.")
        case sqlite3.SQLITE_BUSY | sqlite3.SQLITE_LOCKED | sqlite3.SQLITE_PROTOCOL:
            return StoreError(f"Another program holds a lock on {path.name}.", retry_after=2)
        case sqlite3.SQLITE_CORRUPT | sqlite3.SQLITE_NOTADB:
            return StoreDamaged(f"{path.name} is damaged ({error}); run `satcached check`.")
        case sqlite3.SQLITE_READONLY | sqlite3.SQLITE_PERM:
            return StoreError(f"{path.name} cannot be written: it or its disk is read-only.")
        case sqlite3.SQLITE_IOERR | sqlite3.SQLITE_CANTOPEN:
            return StoreError(f"{path.name}: {error}; the disk may be full, read-only or failing.")
    return error
