"""Row helpers for the features' tables. Table and column names must never come from input."""

import re
import uuid
from collections.abc import Sequence
from sqlite3 import Connection, Row
from typing import NamedTuple, TypeVar

import msgspec

from satcached.base.errors import Invalid
from satcached.store.db.database import Database
from satcached.store.db.queries import Query

S = TypeVar("S", bound=msgspec.Struct)

_CURSOR = re.compile(r"([0-9]{4}-[0-9-]{5}T[0-9:.]{12}Z)\|([0-9a-f-]{36})")


def marks(values: Sequence[object]) -> str:
    return ", ".join("?" * len(values))


def insert(db: Connection, table: str, /, **values: object) -> None:
    given = [*values.values()]
    db.execute(f"INSERT INTO {table} ({', '.join(values)}) VALUES ({marks(given)})", given)


def update(db: Connection, table: str, key: str, /, **values: object) -> None:
    assignments = ", ".join(f"{name} = ?" for name in values)
    db.execute(f"UPDATE {table} SET {assignments} WHERE id = ?", (*values.values(), key))


def decoded(kind: type[S], row: Row) -> S:
    """Columns are matched to the struct's fields by name; any others are ignored."""
    return msgspec.convert(dict(zip(row.keys(), row, strict=True)), kind, strict=False)


def query_of(kind: type[S], sql: str, *parameters: object, not_found: str = "") -> Query[S]:
    return Query(sql, parameters, lambda row: decoded(kind, row), not_found)


class Feed(NamedTuple):
    """A table of at most `keep` rows, which is read in pages, newest first.

    A page's cursor is `time|id`, so that new rows never shift it.
    """

    table: str
    time: str
    key: str
    keep: int

    def next_id(self, db: Connection) -> str:
        """A UUID that sorts after all earlier ones. Deletes the oldest row if the table is full."""
        (last,) = db.execute(f"SELECT coalesce(max(rowid), 0) FROM {self.table}").fetchone()
        db.execute(f"DELETE FROM {self.table} WHERE rowid <= ?", (last + 1 - self.keep,))
        return f"{(last + 1) % 2**32:08x}{str(uuid.uuid4())[8:]}"

    async def page(
        self,
        db: Database,
        kind: type[S],
        cursor: str | None,
        limit: int,
        condition: str = "1",
        *parameters: object,
    ) -> tuple[list[S], str | None]:
        """The rows, and the next page's cursor if there is one."""
        position = _CURSOR.fullmatch(cursor or "")
        if cursor and not position:
            raise Invalid.of({"cursor": "`cursor` must be one that an earlier page gave."})
        query = query_of(
            kind,
            f"""SELECT * FROM {self.table} WHERE {condition} AND ({self.time}, {self.key}) < (?, ?)
                ORDER BY {self.time} DESC, {self.key} DESC LIMIT ?""",
            *parameters,
            *(position.groups() if position else ("A", "")),  # sorts after every digit
            limit + 1,
        )
        if len(rows := await db.query(query)) <= limit:
            return rows, None
        last = rows[limit - 1]
        return rows[:limit], f"{getattr(last, self.time)}|{getattr(last, self.key)}"
