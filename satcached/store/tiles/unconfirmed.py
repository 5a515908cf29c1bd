"""Stored tiles whose last answer did not confirm them: it was an older copy, or it was refused.

Such a tile keeps its age. The time of asking is kept here, so that it is not asked for in a loop.
"""

from sqlite3 import Connection

from satcached.store.db import schema

MAX_COUNTED = 10_000


def note(db: Connection, key: int, asked_at: float, refusal: str | None = None) -> None:
    """Call after the tile is written or confirmed, which clears this."""
    db.execute("INSERT OR REPLACE INTO unconfirmed VALUES (?, ?, ?)", (key, asked_at, refusal))


def last_answer(db: Connection, key: int) -> tuple[float | None, str | None]:
    """When the tile was asked for, and what was refused in its place."""
    query = "SELECT asked_at, refusal FROM unconfirmed WHERE key = ?"
    rows = db.execute(query, (key,)).fetchall() if exists(db) else []
    return rows[0] if rows else (None, None)


def answered_since(key: str, time: str) -> str:
    """SQL for whether the tile has had an answer that was not refused. Both are SQL expressions."""
    return f"""EXISTS (SELECT 1 FROM unconfirmed
        WHERE unconfirmed.key = {key} AND asked_at >= {time} AND refusal IS NULL)"""


def warning(db: Connection) -> str | None:
    query = "SELECT refusal FROM unconfirmed WHERE refusal IS NOT NULL ORDER BY asked_at DESC"
    last = db.execute(f"{query} LIMIT 1").fetchall() if exists(db) else []
    if not last:
        return None
    counting = "SELECT count(*) FROM (SELECT 1 FROM unconfirmed WHERE refusal IS NOT NULL LIMIT ?)"
    (count,) = db.execute(counting, (MAX_COUNTED,)).fetchone()
    return (
        f"Stored tiles are kept ({count:,}{' or more' * (count == MAX_COUNTED)}), because the "
        f"upstream has sent something worse for them. The last was {last[0][0]}."
    )


def exists(db: Connection) -> bool:
    """False for an older file that could not be written, and so was not migrated."""
    return schema.version(db) >= schema.FIRST_WITH_UNCONFIRMED
