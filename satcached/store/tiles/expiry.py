"""Each tile's own end of freshness, in a layer that obeys the upstream's cache headers.

It is read as a lifetime, counted from `checked_at`, so that it follows a clock that was wrong.
"""

from sqlite3 import Connection

from satcached.media.tile_data import CacheRules
from satcached.store.db import schema

# No tile is asked for more often than this, whatever its headers say.
SHORTEST_LIFETIME_S = 60.0

_CHECKED_AT = "(SELECT checked_at FROM ledger WHERE ledger.key = tile_notes.key)"


def life_of(rules: CacheRules | None, *, from_peer: bool) -> tuple[float, float] | None:
    """A new copy's age, and how long it stays fresh. None if the headers do not say."""
    if rules is None or rules.lifetime_s is None:
        return None
    lifetime_s = max(rules.lifetime_s, SHORTEST_LIFETIME_S)
    # A peer's copy may arrive stale: it is renewed from the source, so that makes no loop.
    age_s = rules.age_s if from_peer else min(rules.age_s, lifetime_s - SHORTEST_LIFETIME_S)
    return age_s, lifetime_s - age_s


def lifetime_s(db: Connection, key: int) -> float | None:
    if not _has_notes(db):
        return None
    query = f"SELECT expires_at - {_CHECKED_AT} FROM tile_notes WHERE key = ?"
    rows = db.execute(query, (key,)).fetchall()
    return rows[0][0] if rows else None


def save(db: Connection, key: int, expires_at: float) -> None:
    """Call after the tile is written, which clears its note. An imported tile gets none."""
    db.execute(
        """INSERT INTO tile_notes (key, expires_at) SELECT key, ?2 FROM ledger WHERE key = ?1
           ON CONFLICT (key) DO UPDATE SET expires_at = ?2 WHERE NOT imported""",
        (key, expires_at),
    )


def restart(db: Connection, key: int, checked_at: float) -> None:
    """Call before the tile's `checked_at` is changed, so that it keeps its lifetime."""
    if _has_notes(db):
        db.execute(
            f"""UPDATE tile_notes SET expires_at = expires_at - {_CHECKED_AT} + ?
                WHERE key = ? AND expires_at IS NOT NULL""",
            (checked_at, key),
        )


def clamp(db: Connection, now: float) -> None:
    """As `restart`, for all tiles that are dated after `now`."""
    if _has_notes(db):
        db.execute(
            f"""UPDATE tile_notes SET expires_at = expires_at - {_CHECKED_AT} + ?1
                WHERE expires_at > ?1 AND {_CHECKED_AT} > ?1""",
            (now,),
        )


def _has_notes(db: Connection) -> bool:
    return schema.version(db) >= schema.FIRST_WITH_NOTES
