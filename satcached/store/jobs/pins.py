"""A tile is pinned exactly while a pinned or still fetching job covers it."""

import json
from collections.abc import Iterable
from sqlite3 import Connection

from satcached.geo.keys import key_of, tile_of
from satcached.geo.tile import Tile
from satcached.store.db.queries import Query

_KEYS_OF_JOB = """
    SELECT key FROM job_spans CROSS JOIN ledger ON key BETWEEN first AND last WHERE job = ?
"""


def covering(key: str) -> str:
    """SQL for the jobs that pin the tile whose key is the SQL expression `key`."""
    is_pinning = "jobs.pinned OR jobs.status IN ('queued', 'processing')"
    return f"SELECT seq FROM {_jobs_over(key)} AND ({is_pinning})"


def pinned_jobs(tiles: Iterable[Tile]) -> Query[tuple[Tile, int]]:
    """Each of the tiles with each pinned job that asked for it."""
    return Query(
        f"SELECT value, seq FROM json_each(?) CROSS JOIN {_jobs_over('value')} AND jobs.pinned",
        [json.dumps(list(map(key_of, tiles)))],
        lambda row: (tile_of(row[0]), row[1]),
    )


def _jobs_over(key: str) -> str:
    return f"""job_spans INDEXED BY spans_by_key CROSS JOIN jobs ON seq = job
        WHERE first BETWEEN ({key} >> 24 << 24) AND {key} AND last >= {key}"""


def covered(key: str) -> str:
    return f"EXISTS ({covering(key)})"


def release(db: Connection, ranges: Iterable[tuple[int, int]]) -> None:
    """Call after a job has given up these ranges of keys."""
    update = "UPDATE ledger SET pinned = 0 WHERE key BETWEEN ? AND ? AND pinned"
    db.executemany(f"{update} AND NOT {covered('ledger.key')}", ranges)


def reconcile(db: Connection, job: int) -> None:
    """Call after a job's spans, status or `pinned` have changed."""
    right = covered("ledger.key")
    update = f"UPDATE ledger SET pinned = NOT pinned WHERE key IN ({_KEYS_OF_JOB})"
    db.execute(f"{update} AND pinned != {right}", (job,))
