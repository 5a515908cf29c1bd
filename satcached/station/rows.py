"""Row helpers for the features' tables. Table and column names must never come from input."""

from sqlite3 import Connection, Row
from typing import TypeVar

import msgspec

from satcached.store.db.queries import Query

S = TypeVar("S", bound=msgspec.Struct)


def insert(db: Connection, table: str, /, **values: object) -> None:
    marks = ", ".join("?" * len(values))
    db.execute(f"INSERT INTO {table} ({', '.join(values)}) VALUES ({marks})", (*values.values(),))


def update(db: Connection, table: str, key: str, /, **values: object) -> None:
    assignments = ", ".join(f"{name} = ?" for name in values)
    db.execute(f"UPDATE {table} SET {assignments} WHERE id = ?", (*values.values(), key))


def decoded(kind: type[S], row: Row) -> S:
    """Columns are matched to the struct's fields by name; any others are ignored."""
    return msgspec.convert(dict(zip(row.keys(), row, strict=True)), kind, strict=False)


def query_of(kind: type[S], sql: str, *parameters: object, not_found: str = "") -> Query[S]:
    return Query(sql, parameters, lambda row: decoded(kind, row), not_found)


def select(db: Connection, kind: type[S], sql: str, *parameters: object) -> list[S]:
    return query_of(kind, sql, *parameters).all(db)
