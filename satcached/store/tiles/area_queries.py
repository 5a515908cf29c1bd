"""What the store holds of an area. The cost grows with the tiles stored, not with the area."""

import heapq
import itertools
import json
from collections.abc import Iterable, Iterator, Sequence
from sqlite3 import Connection
from typing import Literal, NamedTuple

from satcached.geo.keys import ROW_MASK, column_of, key_of, key_range, tile_of, zoom_range
from satcached.geo.span import Span
from satcached.geo.tile import Tile
from satcached.store.tiles import metadata, replacement, unconfirmed

Presence = Literal["stored", "absent", "missing"]

ANY_TIME = float("-inf")
# Up to this width, a seek for each column beats a scan of the whole columns.
SEEK_COLUMNS = 512
MAX_SEEKS = 100_000


class Cutoffs(NamedTuple):
    """A stored or absent tile counts only if it was checked at or after these times."""

    stored: float = ANY_TIME
    absent: float = ANY_TIME


class Count(NamedTuple):
    stored: int = 0
    bytes: int = 0
    pinned_bytes: int = 0
    pinned: int = 0


def count(db: Connection, spans: Iterable[Span]) -> dict[int, Count]:
    """The stored tiles among disjoint `spans`, by zoom."""
    extents = {zoom.extent.z: zoom.extent for zoom in metadata.totals(db)}
    counts: dict[int, Count] = {}
    seeks = 0
    for span in spans:
        inside = span.intersection(extents[span.z]) if span.z in extents else None
        if inside is None:
            continue
        narrow = inside.x1 - inside.x0 < SEEK_COLUMNS and seeks < MAX_SEEKS
        for part in inside.columns() if narrow else [inside]:
            seeks += 1
            found = db.execute(
                f"""SELECT count(*), total(size), total(size * pinned), total(pinned) FROM ledger
                    WHERE key BETWEEN ? AND ? AND key & {ROW_MASK} BETWEEN ? AND ?""",
                (*key_range(part), part.y0, part.y1),
            ).fetchone()
            before = counts.get(span.z, Count())
            counts[span.z] = Count(*(a + int(b) for a, b in zip(before, found, strict=True)))
    return counts


def count_by_cell(db: Connection, cells: Span, z: int) -> dict[tuple[int, int], int]:
    """How many tiles of zoom `z` are stored within each tile of a coarser span, by x and y."""
    shift = z - cells.z
    x1, y1 = ((edge + 1 << shift) - 1 for edge in (cells.x1, cells.y1))
    span = Span(z, cells.x0 << shift, x1, cells.y0 << shift, y1)
    rows = db.execute(
        f"""SELECT (key >> 24 & {ROW_MASK}) >> ?1, (key & {ROW_MASK}) >> ?1, count(*) FROM ledger
            WHERE key BETWEEN ?2 AND ?3 AND key & {ROW_MASK} BETWEEN ?4 AND ?5 GROUP BY 1, 2""",
        (shift, *key_range(span), span.y0, span.y1),
    )
    return {(x, y): found for x, y, found in rows}


def count_job(db: Connection, job: int, cutoffs: Cutoffs, z: int | None = None) -> tuple[int, int]:
    """How many of a job's tiles are stored, and how many absent."""
    counts = {"ledger": _counts_as_stored(db, cutoffs), "absent": "checked_at >= ?2"}
    stored, absent = (
        db.execute(
            f"""SELECT count(*) FROM job_spans CROSS JOIN {table} ON key BETWEEN first AND last
                WHERE job = ?1 AND first BETWEEN ?3 AND ?4 AND {condition}""",
            (job, cutoff, *zoom_range(z)),
        ).fetchone()[0]
        for (table, condition), cutoff in zip(counts.items(), cutoffs, strict=True)
    )
    return stored, absent


def measure_job(db: Connection, job: int, z: int) -> tuple[int, int, float | None, int]:
    """At one zoom: the stored tiles, their bytes, the time of the oldest, and the absent tiles."""
    columns = "SELECT first, last FROM job_spans WHERE job = ?1 AND first BETWEEN ?2 AND ?3"
    return _measure(db, columns, job, *zoom_range(z))


def measure_columns(db: Connection, columns: Iterable[Span]) -> tuple[int, int, float | None, int]:
    """As `measure_job`, for disjoint one-column spans."""
    listed = """SELECT json_extract(value, '$[0]') AS first, json_extract(value, '$[1]') AS last
                FROM json_each(?1)"""
    return _measure(db, listed, json.dumps([key_range(column) for column in columns]))


def _measure(db: Connection, columns: str, *values: object) -> tuple[int, int, float | None, int]:
    within = "ON key BETWEEN first AND last"
    stored, size, oldest, absent = db.execute(
        f"""SELECT count(*), total(size), min(checked_at),
                (SELECT count(*) FROM ({columns}) CROSS JOIN absent {within})
            FROM ({columns}) CROSS JOIN ledger {within}""",
        values,
    ).fetchone()
    return stored, int(size), oldest, absent


def lacking(db: Connection, tiles: Sequence[Tile], cutoffs: Cutoffs) -> list[Tile]:
    """Those of `tiles` that have yet to be asked for, in the same order."""
    return [tile_of(key) for key in lacking_keys(db, [key_of(tile) for tile in tiles], cutoffs)]


def lacking_keys(db: Connection, keys: list[int], cutoffs: Cutoffs) -> list[int]:
    lacks = _lacks(db, "t.value", cutoffs)
    rows = db.execute(
        f"SELECT value FROM json_each(?1) AS t WHERE {lacks} ORDER BY t.key",
        (json.dumps(keys), *cutoffs),
    )
    return [key for (key,) in rows]


def is_stored(db: Connection, tile: Tile) -> bool:
    return bool(db.execute("SELECT 1 FROM ledger WHERE key = ?", (key_of(tile),)).fetchall())


def is_lacking(db: Connection, tile: Tile, cutoffs: Cutoffs) -> bool:
    query = f"SELECT {_lacks(db, '?1', cutoffs)}"
    return bool(db.execute(query, (key_of(tile), *cutoffs)).fetchall()[0][0])


def _counts_as_stored(db: Connection, cutoffs: Cutoffs) -> str:
    """SQL about a row of `ledger`, with the cutoff as ?2.

    A refresh is also done with a tile that a station holds an older copy of, and with a survey.
    """
    if cutoffs.stored == ANY_TIME or not unconfirmed.exists(db):
        return "checked_at >= ?2"
    return f"""(checked_at >= ?2 OR {unconfirmed.answered_since("ledger.key", "?2")}
        OR {replacement.is_kept_survey("ledger.key")})"""


def _lacks(db: Connection, key: str, cutoffs: Cutoffs) -> str:
    counts = _counts_as_stored(db, cutoffs)
    return f"""NOT EXISTS (SELECT 1 FROM ledger WHERE key = {key} AND {counts})
           AND NOT EXISTS (SELECT 1 FROM absent WHERE key = {key} AND checked_at >= ?3)"""


def runs(db: Connection, column: Span) -> Iterator[tuple[Presence, Span]]:
    """A one-column span, cut from north to south wherever its tiles' presence changes."""
    first, last = key_range(column)
    stored = db.execute("SELECT count(*) FROM ledger WHERE key BETWEEN ? AND ?", (first, last))
    if stored.fetchone()[0] == column.size:
        yield "stored", column
        return
    known: Iterable[tuple[int, Presence]] = heapq.merge(
        db.execute("SELECT key, 'stored' FROM ledger WHERE key BETWEEN ? AND ?", (first, last)),
        db.execute("SELECT key, 'absent' FROM absent WHERE key BETWEEN ? AND ?", (first, last)),
    )
    presence: Presence = "missing"
    start = end = first  # the open run is the keys from `start` up to, not including, `end`
    for key, found in itertools.chain(known, [(last + 1, presence)]):
        if key > end or found != presence:
            if end > start:
                yield presence, column_of(start, end - 1)
            if key > end:
                yield "missing", column_of(end, key - 1)
            start, presence = key, found
        end = key + 1
