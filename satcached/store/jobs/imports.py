"""The rows that an import writes beside its tiles: its job's area, and the absent tiles."""

import json
from collections.abc import Iterable
from sqlite3 import Connection

from satcached.geo.keys import ROW_MASK, key_range
from satcached.geo.span import Span
from satcached.store.jobs import pins


def add_keys(db: Connection, job: int, keys: Iterable[int]) -> list[int]:
    """Grows the job's spans by these tiles. Returns, in order, those that it did not have."""
    (found,) = db.execute(
        """SELECT json_group_array(value) FROM json_each(?1) WHERE value > coalesce((SELECT last
           FROM job_spans WHERE job = ?2 AND first <= value ORDER BY first DESC LIMIT 1), -1)""",
        (json.dumps(list(keys)), job),
    ).fetchone()
    new: list[int] = sorted(json.loads(found))
    members = set(new)
    firsts = (key for key in new if key - 1 not in members)
    lasts = (key for key in new if key + 1 not in members)
    _add_runs(db, job, zip(firsts, lasts, strict=True))
    return new


def mark_imported(db: Connection, keys: list[int]) -> None:
    """Call after `tile_rows.put`, which clears the mark."""
    db.execute(
        "INSERT OR REPLACE INTO tile_notes (key, imported) SELECT value, 1 FROM json_each(?)",
        (json.dumps(keys),),
    )


def widen_job(db: Connection, job: int, spans: Iterable[Span]) -> None:
    """Adds `spans` to the job's own, which they may overlap, and pins what is stored there."""
    _add_runs(db, job, (key_range(column) for span in spans for column in span.columns()))


def _add_runs(db: Connection, job: int, runs: Iterable[tuple[int, int]]) -> None:
    for first, last in runs:
        touching = db.execute(
            """DELETE FROM job_spans WHERE job = ? AND first BETWEEN ? AND ? AND last >= ?
               RETURNING first, last""",
            (job, first & ~ROW_MASK, last + 1, first - 1),
        ).fetchall()
        keys = [first, last, *(key for run in touching for key in run)]
        db.execute("INSERT INTO job_spans VALUES (?, ?, ?)", (job, min(keys), max(keys)))
        db.execute(
            f"""UPDATE ledger SET pinned = 1
                WHERE key BETWEEN ? AND ? AND NOT pinned AND {pins.covered("ledger.key")}""",
            (first, last),
        )


def mark_absent(db: Connection, spans: Iterable[Span], checked_at: float) -> None:
    """Skips tiles that are stored, or already recorded as absent."""
    runs = (key_range(column) for span in spans for column in span.columns())
    db.executemany(
        """INSERT OR IGNORE INTO absent SELECT ?1, ?2
           WHERE NOT EXISTS (SELECT 1 FROM ledger WHERE key = ?1)""",
        ((key, checked_at) for first, last in runs for key in range(first, last + 1)),
    )
