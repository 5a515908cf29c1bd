"""The locations table."""

import json
from collections.abc import Sequence
from sqlite3 import Connection
from typing import NamedTuple

from msgspec import Struct

from satcached.store.db.queries import Query

_DATE = "substr(created, 1, 10)"


class Location(Struct):
    id: str
    longitude: float
    latitude: float
    created: str


class DayCount(Struct):
    date: str
    count: int


class Period(NamedTuple):
    """UTC dates, both included."""

    first: str
    last: str


def create(db: Connection, locations: Sequence[Location]) -> list[Location]:
    """Returns the locations created. One whose id is already used is skipped."""
    insert = "INSERT OR IGNORE INTO locations VALUES (?, ?, ?, ?)"
    return [
        new
        for new in locations
        if db.execute(insert, (new.id, new.longitude, new.latitude, new.created)).rowcount
    ]


def move(db: Connection, locations: Sequence[Location]) -> list[Location]:
    """Returns the locations that exist. Each keeps its time of creation."""
    update = "UPDATE locations SET longitude = ?, latitude = ? WHERE id = ? RETURNING *"
    return [
        Location(*row)
        for moved in locations
        for row in db.execute(update, (moved.longitude, moved.latitude, moved.id)).fetchall()
    ]


def delete(db: Connection, ids: Sequence[str]) -> int:
    return db.executemany("DELETE FROM locations WHERE id = ?", zip(ids)).rowcount


def named(ids: Sequence[str]) -> Query[Location]:
    sql = "SELECT * FROM locations WHERE id IN (SELECT value FROM json_each(?)) ORDER BY id"
    return Query(sql, [json.dumps(ids)], lambda row: Location(*row))


def page(period: Period, after: Location | None, limit: int) -> Query[Location]:
    return Query(
        f"SELECT * FROM locations WHERE id > ? AND +{_DATE} BETWEEN ? AND ? ORDER BY id LIMIT ?",
        (after.id if after else "", *period, limit),
        lambda row: Location(*row),
    )


def days(period: Period, after: DayCount | None, limit: int) -> Query[DayCount]:
    return Query(
        f"""SELECT {_DATE}, count(*) FROM locations WHERE {_DATE} > ? AND {_DATE} BETWEEN ? AND ?
            GROUP BY 1 ORDER BY 1 LIMIT ?""",
        (after.date[:10] if after else "", *period, limit),
        lambda row: DayCount(f"{row[0]}T00:00:00Z", row[1]),
    )
