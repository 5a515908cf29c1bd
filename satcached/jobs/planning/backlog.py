"""What the jobs that go before a new one have yet to fetch."""

from collections.abc import Sequence
from sqlite3 import Connection
from typing import NamedTuple

from satcached.geo.columns import merged
from satcached.geo.span import Span
from satcached.jobs.planning.plan import TileSizes
from satcached.store.jobs import job_rows
from satcached.store.jobs.job_rows import Job
from satcached.store.maintenance import space
from satcached.store.tiles import area_queries

# With more columns of tiles than this in all, a tile that jobs share counts for each of them.
MAX_COLUMNS_COMPARED = 50_000


class Backlog(NamedTuple):
    """The work in one layer that goes before a new job, without the tiles that it needs too."""

    tiles: int = 0
    bytes_to_fetch: int = 0
    bytes_to_hold: int = 0  # that stay pinned


def backlog_of(db: Connection, earlier: Sequence[Job], own: Sequence[Span]) -> Backlog:
    """`earlier` are jobs of the node, which need not have a part in this layer's file."""
    parts = [(job, part) for job in earlier if (part := job_rows.find(db, job.id))]
    parts = [(job, part) for job, part in parts if part.tiles_left]
    if not parts:
        return Backlog()
    sizes = TileSizes(db)
    tile_bytes = max(sizes.at(part.max_zoom) for _, part in parts)
    refreshed = sum(part.tiles_left for job, part in parts if job.refresh_since is not None)
    new = [part for job, part in parts if job.refresh_since is None]
    pinned = [part for job, part in parts if job.refresh_since is None and job.pinned]
    lacking = _lacking(db, new, own)
    held = lacking if len(pinned) == len(new) else _lacking(db, pinned, own)
    tiles = lacking + refreshed
    return Backlog(tiles, tiles * tile_bytes, round(held * tile_bytes * space.OVERHEAD))


def _lacking(db: Connection, parts: Sequence[Job], own: Sequence[Span]) -> int:
    """How many tiles these parts lack, beyond those of `own`."""
    each_alone = sum(part.tiles_left for part in parts)
    count = sum(span.x1 - span.x0 + 1 for span in own)
    for part in parts:
        query = "SELECT count(*) FROM job_spans WHERE job = ?"
        count += db.execute(query, (part.seq,)).fetchone()[0]
    if not parts or count > MAX_COLUMNS_COMPARED:
        return each_alone
    ours = [column for span in own for column in span.columns()]
    theirs = [column for part in parts for column in job_rows.spans(db, part.seq)]
    return min(each_alone, _unknown(db, merged(ours + theirs)) - _unknown(db, ours))


def _unknown(db: Connection, columns: Sequence[Span]) -> int:
    stored, _, _, absent = area_queries.measure_columns(db, columns)
    return sum(column.size for column in columns) - stored - absent
