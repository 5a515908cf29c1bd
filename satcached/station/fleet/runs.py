"""The records of discovery runs, and their logs."""

import json
from sqlite3 import Connection
from typing import Any, Literal

from msgspec import Struct

from satcached.base.errors import Unavailable
from satcached.station.rows import Feed, insert, query_of
from satcached.store.db.queries import Query

MAX_QUEUED = 16
RUNS = Feed("fleet_runs", "started_at", "id", keep=500)
LOGS = Feed("fleet_run_logs", "created_at", "log_id", keep=20_000)


class Run(Struct):
    id: str
    status: Literal["queued", "running", "succeeded", "failed"]
    scope: str | None
    stats: Any
    started_at: str
    completed_at: str | None
    last_error: str | None

    def __post_init__(self) -> None:
        self.stats = json.loads(self.stats)


class LogLine(Struct):
    log_id: str
    level: Literal["info", "warn", "error"]
    message: str
    created_at: str


UNFINISHED = query_of(Run, "SELECT * FROM fleet_runs WHERE completed_at IS NULL ORDER BY rowid")


def by_id(run_id: str) -> Query[Run]:
    sql = "SELECT * FROM fleet_runs WHERE id = ?"
    return query_of(Run, sql, run_id, not_found=f"There is no discovery run {run_id}.")


def queue(db: Connection, scope: str | None, request_id: str | None, now: str) -> Run:
    if len(UNFINISHED.all(db)) >= MAX_QUEUED:
        raise Unavailable(f"{MAX_QUEUED} discovery runs are queued already.")
    run_id = RUNS.next_id(db)
    insert(db, RUNS.table, id=run_id, status="queued", scope=scope, stats="{}", started_at=now)
    log(db, run_id, now, "info", f"Queued by request {request_id}." if request_id else "Queued.")
    return by_id(run_id).one(db)


def log(db: Connection, run_id: str, now: str, level: str, message: str) -> None:
    line = {"level": level, "message": message[:1000], "created_at": now}
    insert(db, LOGS.table, log_id=LOGS.next_id(db), run_id=run_id, **line)
