"""Opening another tool's SQLite file, so that all of it is read and none of it is changed."""

import contextlib
import sqlite3
from collections.abc import Iterator
from pathlib import Path
from sqlite3 import Connection

from satcached.base.errors import Invalid

MAGIC = b"SQLite format 3\0"

_READ_ONLY_MEDIA = ("SQLITE_CANTOPEN", "SQLITE_READONLY", "SQLITE_IOERR")


@contextlib.contextmanager
def opened(path: Path) -> Iterator[Connection]:
    try:
        with contextlib.closing(connect(path)) as db:
            yield db
    except (sqlite3.Error, UnicodeDecodeError) as error:
        raise damaged(error) from None


def damaged(cause: object) -> Invalid:
    return Invalid(f"a damaged database ({cause})")


def table_names(db: Connection) -> set[str]:
    return {name for (name,) in db.execute("SELECT lower(name) FROM sqlite_master")}


def column_names(db: Connection, table: str) -> set[str]:
    rows = db.execute("SELECT lower(name) FROM pragma_table_info(?)", (table,))
    return {name for (name,) in rows}


def connect(path: Path) -> Connection:
    """A plain read-only connection would leave files of its own beside the source."""
    path = path.resolve()
    log = Path(f"{path}-wal")
    if not log.exists() or log.stat().st_size == 0:
        return _connect_with(path, "immutable=1")
    if Path(f"{path}-shm").exists():  # a program may be writing it, so its locks are obeyed
        try:
            return _connect_with(path, "")
        except sqlite3.OperationalError as error:
            if not error.sqlite_errorname.startswith(_READ_ONLY_MEDIA):
                raise
    # In exclusive mode SQLite indexes the log in memory, and needs no -shm file.
    return _connect_with(path, "vfs=unix-none", "EXCLUSIVE")


def _connect_with(path: Path, option: str, locking: str = "NORMAL") -> Connection:
    db = sqlite3.connect(f"{path.as_uri()}?mode=ro&{option}", uri=True, check_same_thread=False)
    db.text_factory = lambda raw: raw.decode(errors="replace")
    try:
        db.execute(f"PRAGMA locking_mode = {locking}")
        db.execute("PRAGMA schema_version").fetchall()
    except BaseException:
        db.close()
        raise
    return db
