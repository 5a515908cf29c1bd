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


class JobLayer(NamedTuple):
    name: str
    tiles_total: int
    extent: Extent = Extent()


def of_job(db: Connection, job: Job) -> list[JobLayer]:
    found = [layer for layer in _rows(db, job) if not layer.name.startswith(SIBLING)]
    return found or [JobLayer(DEFAULT_LAYER, job.tiles_total)]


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


def save(db: Connection, job: int, layers: Iterable[JobLayer]) -> None:
    rows = [(job, name, total, msgspec.json.encode(e).decode()) for name, total, e in layers]
    db.executemany(  # an update keeps the order of the layers
        """INSERT INTO job_layers VALUES (?1, ?2, ?3, ?4)
           ON CONFLICT (job, layer) DO UPDATE SET tiles_total = ?3, extent = ?4""",
        rows,
    )
