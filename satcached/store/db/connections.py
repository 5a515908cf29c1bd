"""Opening SQLite connections, and saying what their errors mean."""

import contextlib
import sqlite3
from collections.abc import Iterator
from pathlib import Path
from sqlite3 import Connection

from satcached.base.errors import NoRoom, StoreDamaged, StoreError

BUSY_WAIT_S = 2.0
PAGE_CACHE_KIB = 1024

# How SQLite and its driver report corrupt data inside well-formed pages.
_SIGNS_OF_DAMAGE = (
    "no such table",
    "no such column",
    "Could not decode",
    "unsupported file format",
)


def connect(
    path: Path, mode: str = "ro", *, wait_s: float = BUSY_WAIT_S, tolerant: bool = False
) -> Connection:
    """A connection in autocommit mode, for one thread at a time. `mode` is SQLite's URI mode."""
    db = sqlite3.connect(
        f"{path.absolute().as_uri()}?mode={mode}",
        uri=True,
        timeout=wait_s,
        isolation_level=None,
        check_same_thread=False,
    )
    try:
        if tolerant:  # reads on despite a cut-off file or a broken part of the schema
            db.execute("PRAGMA writable_schema = ON")
        db.execute(f"PRAGMA cache_size = -{PAGE_CACHE_KIB}")
        db.execute("PRAGMA mmap_size = 0")  # with mmap, a bad sector causes SIGBUS, not an error
    except (sqlite3.Error, UnicodeDecodeError) as error:
        db.close()
        raise (
            error if isinstance(error, sqlite3.Error) else damaged("an unreadable schema")
        ) from None
    return db


def connect_for_reading(path: Path, *, wait_s: float = BUSY_WAIT_S) -> Connection:
    """Also opens a damaged file, and a WAL file where SQLite cannot make its shared memory."""
    try:
        return connect(path, wait_s=wait_s, tolerant=True)
    except sqlite3.OperationalError as error:
        if not is_unwritable(error) and primary_code(error) != sqlite3.SQLITE_IOERR:
            raise
        return connect(path, "ro&immutable=1", tolerant=True)


@contextlib.contextmanager
def transaction(db: Connection, begin: str = "BEGIN") -> Iterator[None]:
    db.execute(begin)
    try:
        yield
        db.execute("COMMIT")
    finally:
        if db.in_transaction:
            db.execute("ROLLBACK")


def primary_code(error: sqlite3.Error) -> int:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF


def is_unwritable(error: sqlite3.Error) -> bool:
    return primary_code(error) in (sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_READONLY)


def damaged(what: str) -> sqlite3.DatabaseError:
    """Builds the error that SQLite raises for corruption, for damage that we find ourselves."""
    error = sqlite3.DatabaseError(what)
    error.sqlite_errorcode = sqlite3.SQLITE_CORRUPT
    return error


def explain(error: sqlite3.Error, path: Path) -> Exception:
    """The StoreError for a file or disk fault. Any other error is a bug, and is not changed."""
    code = (
        sqlite3.SQLITE_CORRUPT if str(error).startswith(_SIGNS_OF_DAMAGE) else primary_code(error)
    )
    match code:
        case sqlite3.SQLITE_FULL:
            return NoRoom(f"The disk that holds {path.name} is full.")
        case sqlite3.SQLITE_BUSY | sqlite3.SQLITE_LOCKED | sqlite3.SQLITE_PROTOCOL:
            return StoreError(f"Another program holds a lock on {path.name}.", retry_after=2)
        case sqlite3.SQLITE_CORRUPT | sqlite3.SQLITE_NOTADB:
            return StoreDamaged(
                f"{path.name} is damaged ({str(error)[:80]}); run `satcached check --repair`."
            )
        case sqlite3.SQLITE_READONLY | sqlite3.SQLITE_PERM:
            return StoreError(f"{path.name} cannot be written: it or its disk is read-only.")
        case sqlite3.SQLITE_IOERR | sqlite3.SQLITE_CANTOPEN:
            return StoreError(f"{path.name}: {error}; the disk may be full, read-only or failing.")
    return error
