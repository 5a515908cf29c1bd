"""A tile is pinned exactly while a pinned or still fetching job covers it."""

from sqlite3 import Connection

_KEYS_OF_JOB = """
    SELECT key FROM job_spans CROSS JOIN ledger ON key BETWEEN first AND last WHERE job = ?
"""


def covering(key: str) -> str:
    """SQL for the jobs that pin the tile whose key is the SQL expression `key`."""
    return f"""
        SELECT seq FROM job_spans INDEXED BY spans_by_key CROSS JOIN jobs ON seq = job
        WHERE first BETWEEN ({key} >> 24 << 24) AND {key} AND last >= {key}
            AND (jobs.pinned OR jobs.status IN ('queued', 'processing'))
    """


def covered(key: str) -> str:
    return f"EXISTS ({covering(key)})"


def reconcile(db: Connection, job: int) -> None:
    """Call after a job's spans, status or `pinned` have changed."""
    right = covered("ledger.key")
    update = f"UPDATE ledger SET pinned = NOT pinned WHERE key IN ({_KEYS_OF_JOB})"
    db.execute(f"{update} AND pinned != {right}", (job,))
