"""Who touches the file: one writer thread, a few reader threads, and the event loop's own reader.

Work is a plain function of a connection, run whole in one transaction. So a cancelled caller
cannot leave half of one behind, and no two tasks ever share one.
"""

import asyncio
import contextlib
import json
import os
import sqlite3
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from sqlite3 import Connection
from typing import Concatenate, ParamSpec, TypeVar

from satcached.errors import StoreDamaged, StoreError
from satcached.store import schema
from satcached.store.connections import BUSY_WAIT_S, connect, connect_for_reading, explain

P = ParamSpec("P")
T = TypeVar("T")
Work = Callable[Concatenate[Connection, P], T]

READER_THREADS = 2
WRITER_NICENESS = 10
DIRECT_WAIT_S = 0.05  # the event loop must not wait for another program's lock

# Temporary triggers belong to the writer's connection, so other tools never meet them.
_WATCH_TILES = """
    CREATE TEMP TABLE changed (key INTEGER);
    CREATE TEMP TRIGGER on_add AFTER INSERT ON main.ledger
        BEGIN INSERT INTO changed VALUES (new.key); END;
    CREATE TEMP TRIGGER on_replace AFTER UPDATE OF checked_at ON main.ledger
        BEGIN INSERT INTO changed VALUES (old.key); END;
    CREATE TEMP TRIGGER on_remove AFTER DELETE ON main.ledger
        BEGIN INSERT INTO changed VALUES (old.key); END;
"""


class Database:
    def __init__(self, path: Path, wal_bytes: int) -> None:
        self.path = path
        self.wal_bytes = wal_bytes
        self.damage: str | None = None
        # Called on the event loop with the keys of added, replaced and removed tiles, before
        # the write that changed them returns.
        self.on_tiles_changed: Callable[[list[int]], None] = lambda keys: None
        self._loop = asyncio.get_running_loop()
        self._writer_thread = ThreadPoolExecutor(1, "store-writer", _give_way)
        self._reader_threads = ThreadPoolExecutor(READER_THREADS, "store-reader")
        self._writer: Connection | None = None
        self._readers: dict[int, Connection] = {}
        self._direct: Connection | None = None

    async def write(self, work: Work[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Commits to the medium itself, as anything that a client is told is accepted must."""
        return await self._transact(lambda db: work(db, *args, **kwargs), "FULL")

    async def write_lazily(self, work: Work[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Survives a crash, but a power cut may undo it: for what can be done again."""
        return await self._transact(lambda db: work(db, *args, **kwargs), "NORMAL")

    async def read(self, work: Work[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Runs off the event loop, on one snapshot."""

        def run() -> T:
            with self.explaining_errors():
                db = self._thread_reader()
                with _transaction(db, "BEGIN"):
                    return work(db, *args, **kwargs)

        return await self._loop.run_in_executor(self._reader_threads, run)

    def peek(self, work: Work[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Runs on the event loop: only for a few index look-ups, which cost less than a hop."""
        try:
            if self._direct is None:
                self._direct = connect_for_reading(self.path, wait_s=DIRECT_WAIT_S)
            return work(self._direct, *args, **kwargs)
        except sqlite3.Error as error:
            raise self._explain(error) from error

    async def shrink_wal(self) -> None:
        """Empties the log, unless a reader still needs it; then the next call tries again."""

        def run() -> None:
            with self.explaining_errors():
                db = self._open_writer()
                db.execute("PRAGMA busy_timeout = 0")
                try:
                    db.execute("PRAGMA wal_checkpoint(TRUNCATE)")
                finally:
                    db.execute(f"PRAGMA busy_timeout = {BUSY_WAIT_S * 1000:.0f}")

        await self._loop.run_in_executor(self._writer_thread, run)

    def wal_size(self) -> int:
        try:
            return Path(f"{self.path}-wal").stat().st_size
        except FileNotFoundError:
            return 0

    def close(self) -> None:
        """The writer goes last: the last connection to close folds the log into the file."""
        for db in self._readers.values():
            db.interrupt()
        self._reader_threads.shutdown(cancel_futures=True)
        if self._writer:
            self._writer.interrupt()
        self._writer_thread.shutdown(cancel_futures=True)
        for connection in (*self._readers.values(), self._direct, self._writer):
            if connection:
                connection.close()

    @contextlib.contextmanager
    def explaining_errors(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            raise self._explain(error) from error

    def _explain(self, error: sqlite3.Error) -> Exception:
        explained = explain(error, self.path)
        if isinstance(explained, StoreDamaged):
            self.damage = str(explained)
        return explained

    async def _transact(self, work: Callable[[Connection], T], synchronous: str) -> T:
        def run() -> T:
            with self.explaining_errors():
                db = self._open_writer()
                db.execute(f"PRAGMA synchronous = {synchronous}")
                with _transaction(db, "BEGIN IMMEDIATE"):
                    result, changed = work(db), _take_changed(db)
                if changed:
                    self._loop.call_soon_threadsafe(self.on_tiles_changed, changed)
                return result

        return await self._loop.run_in_executor(self._writer_thread, run)

    def _open_writer(self) -> Connection:
        if self.damage:
            raise StoreError(self.damage, retry_after=3600)  # writing would spread the damage
        if self._writer is None:
            db = connect(self.path, "rwc")
            try:
                self._set_up_writer(db)
            except BaseException:
                db.close()
                raise
            self._writer = db
        return self._writer

    def _set_up_writer(self, db: Connection) -> None:
        schema.prepare(db)
        db.execute("PRAGMA foreign_keys = ON")
        db.execute("PRAGMA temp_store = MEMORY")
        db.execute("PRAGMA secure_delete = OFF")  # Debian's default rewrites every evicted blob
        db.execute(f"PRAGMA wal_autocheckpoint = {self.wal_bytes // schema.PAGE_SIZE}")
        db.execute(f"PRAGMA journal_size_limit = {self.wal_bytes * 2}")
        with _transaction(db, "BEGIN IMMEDIATE"):
            schema.migrate(db)
        db.executescript(_WATCH_TILES)

    def _thread_reader(self) -> Connection:
        thread = threading.get_ident()
        if thread not in self._readers:
            self._readers[thread] = connect_for_reading(self.path)
        return self._readers[thread]


def _give_way() -> None:
    """On one core, a commit must not keep a client waiting. Niceness is per thread on Linux."""
    with contextlib.suppress(OSError):
        os.nice(WRITER_NICENESS)


def _take_changed(db: Connection) -> list[int]:
    keys: list[int] = json.loads(
        db.execute("SELECT json_group_array(key) FROM changed").fetchone()[0]
    )
    db.execute("DELETE FROM changed")
    return keys


@contextlib.contextmanager
def _transaction(db: Connection, begin: str) -> Iterator[None]:
    db.execute(begin)
    try:
        yield
        db.execute("COMMIT")
    finally:
        if db.in_transaction:
            db.execute("ROLLBACK")
