"""What an export was meant to hold. It is in the file, so that an import can tell the truth."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from sqlite3 import Connection
from typing import Annotated

import msgspec
from msgspec import Meta, Struct

from satcached.base.errors import Invalid
from satcached.geo.keys import column_of, key_range
from satcached.geo.span import Span, join_columns
from satcached.geo.tile import Tile
from satcached.jobs.planning.plan import MAX_JOB_COLUMNS, MAX_JOB_TILES

METADATA_NAME = "satcached_area"
MAX_SPANS = 100_000  # of each kind; together they fit the 8 MB that is read of PMTiles metadata
MAX_PART_COLUMNS = 5000
MAX_PART_ABSENT = 50_000

Count = Annotated[int, Meta(ge=0, le=2**53)]
Latitude = Annotated[float, Meta(ge=-90, le=90)]
Longitude = Annotated[float, Meta(ge=-180, le=180)]
Bbox = tuple[Longitude, Latitude, Longitude, Latitude]


class ExportedArea(Struct, omit_defaults=True):
    """`absent` lies within `spans`. `unlisted` counts wanted tiles whose places are not given."""

    name: str | None = None
    bbox: Bbox | None = None
    spans: list[Span] = []
    absent: list[Span] = []
    absent_at: float = 0  # when the upstream was asked about the earliest of them
    missing: Count = 0  # tiles of `spans` that are neither in the file nor absent
    unlisted: Count = 0

    @property
    def tiles(self) -> int:
        return size_of(self.spans)


class AreaPart(Struct):
    """As much of an area as the store takes in one transaction."""

    spans: list[Span] = []
    absent: list[Span] = []
    absent_at: float = 0

    def __post_init__(self) -> None:
        spans = self.spans + self.absent
        if not are_valid(spans):
            raise ValueError("a span must lie within its zoom's grid")
        if _columns(spans) > MAX_PART_COLUMNS or size_of(self.absent) > MAX_PART_ABSENT:
            raise ValueError(
                f"it may have {MAX_PART_COLUMNS:,} columns and {MAX_PART_ABSENT:,} absent tiles"
            )


def size_of(spans: Iterable[Span]) -> int:
    return sum(span.size for span in spans)


def are_valid(spans: Iterable[Span]) -> bool:
    return all(
        x0 <= x1 and y0 <= y1 and Tile(z, x0, y0).is_valid and Tile(z, x1, y1).is_valid
        for z, x0, x1, y0, y1 in spans
    )


def fits_a_job(spans: list[Span]) -> bool:
    return size_of(spans) <= MAX_JOB_TILES and _columns(spans) <= MAX_JOB_COLUMNS


def union(columns: Iterable[Span]) -> list[Span]:
    """One-column spans, which may overlap, as disjoint rectangles."""
    return list(join_columns(joined(columns)))


def joined(columns: Iterable[Span]) -> list[Span]:
    """One-column spans in key order, with those that touch or overlap made one."""
    return list(_merged(sorted(map(key_range, columns))))


def absent_within(db: Connection, spans: Iterable[Span]) -> tuple[list[Span], float]:
    """The absent tiles, and the time of the oldest such word. Past MAX_SPANS they are left out."""
    oldest = float("inf")

    def keys() -> Iterator[tuple[int, int]]:
        nonlocal oldest
        for run in sorted(key_range(column) for span in spans for column in span.columns()):
            query = "SELECT key, checked_at FROM absent WHERE key BETWEEN ? AND ? ORDER BY key"
            for key, checked_at in db.execute(query, run):
                oldest = min(oldest, checked_at)
                yield key, key

    found = list(itertools.islice(join_columns(_merged(keys())), MAX_SPANS))
    return found, oldest if found else 0


def read(metadata: Mapping[str, str]) -> ExportedArea | None:
    if METADATA_NAME not in metadata:
        return None
    try:
        area = msgspec.json.decode(metadata[METADATA_NAME], type=ExportedArea)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise Invalid(f"its metadata `{METADATA_NAME}` is damaged ({error})") from None
    is_sound = are_valid(area.spans + area.absent) and size_of(area.absent) <= area.tiles
    if not is_sound or not fits_a_job(area.spans):
        raise Invalid(f"its metadata `{METADATA_NAME}` is damaged (no job has such an area)")
    return area


def parts(area: ExportedArea) -> Iterator[AreaPart]:
    columns = (column for span in area.spans for column in span.columns())
    while batch := list(itertools.islice(columns, MAX_PART_COLUMNS)):
        yield AreaPart(spans=batch)
    batch, size = [], 0
    for column in (column for span in area.absent for column in span.columns()):
        for y in range(column.y0, column.y1 + 1, MAX_PART_ABSENT):
            piece = column._replace(y0=y, y1=min(column.y1, y + MAX_PART_ABSENT - 1))
            if len(batch) == MAX_PART_COLUMNS or size + piece.size > MAX_PART_ABSENT:
                yield AreaPart(absent=batch, absent_at=area.absent_at)
                batch, size = [], 0
            batch.append(piece)
            size += piece.size
    if batch:
        yield AreaPart(absent=batch, absent_at=area.absent_at)


def _columns(spans: Iterable[Span]) -> int:
    return sum(span.x1 - span.x0 + 1 for span in spans)


def _merged(runs: Iterable[tuple[int, int]]) -> Iterator[Span]:
    """Sorted runs of keys as one-column spans, with those that touch joined."""
    current: tuple[int, int] | None = None
    for first, last in runs:
        if current and first <= current[1] + 1:
            current = (current[0], max(current[1], last))
            continue
        if current:
            yield column_of(*current)
        current = (first, last)
    if current:
        yield column_of(*current)
