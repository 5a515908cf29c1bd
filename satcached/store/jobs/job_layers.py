"""Which layers a job covers."""

from collections.abc import Iterable
from sqlite3 import Connection
from typing import NamedTuple

import msgspec

from satcached.config.settings import DEFAULT_LAYER
from satcached.geo.extent import Extent
from satcached.store.db import schema
from satcached.store.db.connections import damaged
from satcached.store.jobs.job_rows import Job

SIBLING = "/"  # before the name of another layer, in a part
ASKED = "+"  # before each name that was asked for, if one of them is a stack


class JobLayer(NamedTuple):
    name: str
    tiles_total: int
    extent: Extent = Extent()


class StackJobs(NamedTuple):
    job_ids: list[str]
    names: set[str]  # that they asked for


def of_job(db: Connection, job: Job) -> list[JobLayer]:
    found = [layer for layer in _rows(db, job) if not layer.name.startswith((SIBLING, ASKED))]
    return found or [JobLayer(DEFAULT_LAYER, job.tiles_total)]


def asked(db: Connection, job: Job) -> list[str]:
    """The names that a job on a stack asked for; none for any other job."""
    return [each.name[1:] for each in _rows(db, job) if each.name.startswith(ASKED)]


def rows_for_asked(names: Iterable[str]) -> list[JobLayer]:
    return [JobLayer(ASKED + name, 0) for name in names]


def all_asked(db: Connection) -> StackJobs:
    rows = []
    if schema.version(db) >= schema.FIRST_WITH_LAYERS:
        query = "SELECT id, layer FROM job_layers CROSS JOIN jobs ON seq = job WHERE layer LIKE ?"
        rows = db.execute(query, (f"{ASKED}%",)).fetchall()
    return StackJobs(sorted({job_id for job_id, _ in rows}), {name[1:] for _, name in rows})


def why_not_one_file(db: Connection, job: Job) -> str | None:
    """Why the job must not be exported or drawn, unless one of its layers is named."""
    if not (names := asked(db, job)):
        return None
    return (
        f"The job is on a stack ({', '.join(names)}), which has no file. Name one layer: "
        f"{', '.join(each.name for each in of_job(db, job))}. "
        "That gives only its own tiles, with holes where an upper member covers it."
    )


def siblings(db: Connection, part: Job) -> list[JobLayer]:
    """The other layers of a part's job, so that a lost job can be made again from any part."""
    found = (layer for layer in _rows(db, part) if layer.name.startswith(SIBLING))
    return [layer._replace(name=layer.name.removeprefix(SIBLING)) for layer in found]


def _rows(db: Connection, job: Job) -> list[JobLayer]:
    rows = []
    if schema.version(db) >= schema.FIRST_WITH_LAYERS:  # a file that cannot be written may be older
        query = "SELECT layer, tiles_total, extent FROM job_layers WHERE job = ? ORDER BY rowid"
        rows = db.execute(query, (job.seq,)).fetchall()
    try:
        return [JobLayer(n, total, msgspec.json.decode(e, type=Extent)) for n, total, e in rows]
    except (msgspec.DecodeError, TypeError):
        raise damaged("a job's layers are unreadable") from None


def own(db: Connection, job: Job) -> JobLayer:
    """What the job covers of this file itself."""
    found = (layer for layer in of_job(db, job) if layer.name == DEFAULT_LAYER)
    return next(found, JobLayer(DEFAULT_LAYER, 0))


def job_ids(db: Connection, layer: str) -> list[str]:
    if schema.version(db) < schema.FIRST_WITH_LAYERS:
        return []
    query = "SELECT id FROM job_layers JOIN jobs ON seq = job WHERE layer = ?"
    return [job_id for (job_id,) in db.execute(query, (layer,))]


def remove(db: Connection, job: int, layer: str) -> bool:
    query = "DELETE FROM job_layers WHERE job = ? AND layer = ?"
    return db.execute(query, (job, layer)).rowcount > 0


def save(db: Connection, job: int, layers: Iterable[JobLayer]) -> None:
    rows = [(job, name, total, msgspec.json.encode(e).decode()) for name, total, e in layers]
    db.executemany(  # an update keeps the order of the layers
        """INSERT INTO job_layers VALUES (?1, ?2, ?3, ?4)
           ON CONFLICT (job, layer) DO UPDATE SET tiles_total = ?3, extent = ?4""",
        rows,
    )
