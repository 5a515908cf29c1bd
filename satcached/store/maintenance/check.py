"""Verifies a store's structure, its totals and every tile's checksum, without writing."""

import contextlib
from pathlib import Path
from sqlite3 import Connection

from msgspec import Struct

from satcached.base.errors import NotFound
from satcached.store.db import schema
from satcached.store.db.connections import connect_for_reading
from satcached.store.jobs import job_rows
from satcached.store.maintenance import salvage
from satcached.store.maintenance.salvage import UNREADABLE

MAX_FAULTS = 10

_MUST_BE_EMPTY = {
    "the index of tiles does not match the tiles": """
        SELECT 1 FROM tiles LEFT JOIN ledger
            ON key = (zoom_level << 48) | (tile_column << 24) | ((1 << zoom_level) - 1 - tile_row)
        WHERE tile_id IS NOT id OR size != length(tile_data)
        UNION ALL SELECT 1 WHERE (SELECT count(*) FROM tiles) != (SELECT count(*) FROM ledger)""",
    "the running totals are wrong": """
        SELECT 1 FROM (SELECT count(*), total(size), total(size * pinned) FROM ledger
            EXCEPT SELECT total(tiles), total(bytes), total(pinned_bytes) FROM zooms)""",
    "a job has lost some of its area": """
        SELECT 1 FROM jobs WHERE error IS NULL AND kind != 'import'
            AND tiles_total != (SELECT total(last - first + 1) FROM job_spans WHERE job = seq)""",
    "a saved setting is damaged": "SELECT 1 FROM satcached WHERE NOT json_valid(value)",
}


class Findings(Struct):
    """What a check of one store has found."""

    tiles_good: int = 0
    tiles_bad: int = 0
    faults: list[str] = []

    @property
    def is_sound(self) -> bool:
        return not self.faults


def check(path: Path) -> Findings:
    if not path.is_file():
        raise NotFound(f"There is no store at {path}.")
    findings = Findings()
    try:
        schema.refuse_unless_ours(path)
        with contextlib.closing(connect_for_reading(path)) as db:
            db.execute("BEGIN")  # one snapshot, even beside a running daemon
            for row in salvage.rows(db, "tiles"):
                is_good = salvage.valid_tile(row) is not None
                findings.tiles_good += is_good
                findings.tiles_bad += not is_good
            if findings.tiles_bad:
                findings.faults.append(f"tiles that fail their checksum: {findings.tiles_bad:,}")
            _check_structure(db, findings.faults)
    except UNREADABLE as error:
        findings.faults.append(str(error))
    return findings


def _check_structure(db: Connection, faults: list[str]) -> None:
    said = db.execute(f"PRAGMA integrity_check({MAX_FAULTS})").fetchall()
    lines = (line for (text,) in said for line in text.splitlines())
    faults += [line for line in lines if line != "ok" and not line.startswith("***")]
    faults += [fault for fault, query in _MUST_BE_EMPTY.items() if db.execute(query).fetchone()]
    job_rows.page(db, None, None, -1)  # raises if one is damaged
