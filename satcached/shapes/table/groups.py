"""Splits a table's positions into shapes, by a column such as `route`."""

import re
from array import array
from collections.abc import Iterable, Iterator, Sequence

from satcached.base.errors import TooLarge
from satcached.geo.tile import LonLat
from satcached.shapes.collector import ShapeCollector
from satcached.shapes.table import titles
from satcached.shapes.table.rows import cell

MAX_GROUPS = 50_000
MAX_GROUPED_ROWS = 4_000_000

# In order of preference. The last ones are vehicles, whose reports are mixed in one log.
_NAMES = (
    *("shape", "route", "track", "segment", "polygon", "routename", "trackname", "trackf"),
    *("routef", "mmsi", "icao24", "vehicle"),
)

Found = Iterable[tuple[LonLat, list[str]]]


def split(
    header: Sequence[str], sample: Sequence[Sequence[str]], found: Found, collector: ShapeCollector
) -> Iterator[Iterable[LonLat]]:
    """Without such a column nothing is held; with one, 20 bytes a row."""
    column = _group_column(header, sample)
    if column is None:
        yield (point for point, _ in found)
        return
    may_be_course = _may_be_course(header[column])
    values = array("d")
    groups: dict[str, array[int]] = {}
    key, is_course = "", False
    for index, (point, cells) in enumerate(found):
        values.extend(point)
        # Merged cells leave the name in the first row only.
        key = key if is_course else cell(cells, column).strip() or key
        if key not in groups:
            groups[key] = array("I")
            is_course = may_be_course and len(groups) <= 361 and _are_courses(list(groups))
        groups[key].append(index)
        if len(groups) > MAX_GROUPS or index > MAX_GROUPED_ROWS:
            raise TooLarge(
                f"The column {header[column][:40]!r} makes over {MAX_GROUPS:,} shapes, or of "
                f"over {MAX_GROUPED_ROWS:,} rows. Rename the column, or split the file."
            )
    count = len(values) // 2
    # A value of its own in each row numbers the legs of one route.
    joined = is_course or len(groups) == count
    if joined and not is_course and count > 1:
        collector.warn(f"Each row has its own {header[column][:40]!r}, so all make one shape.")
    for rows in [range(count)] if joined else groups.values():
        yield (LonLat(values[2 * row], values[2 * row + 1]) for row in rows)


def _group_column(header: Sequence[str], sample: Sequence[Sequence[str]]) -> int | None:
    for name in _NAMES:
        for column, title in enumerate(header):
            if titles.name(title) == name:
                keys = dict.fromkeys(cell(row, column) for row in sample)
                if not (_may_be_course(title) and _are_courses(list(keys))):
                    return column
    return None


def _may_be_course(title: str) -> bool:
    return titles.name(title) == "track" and not title.lower().endswith("id")


def _are_courses(keys: list[str]) -> bool:
    """gpsd and ADS-B call the course `track`. Tracks have names, or count up from 0 or 1."""
    keys = [key for key in keys if key.lower() not in ("", "nan", "n/a", "null")]
    if not all(re.fullmatch(r"-?[0-9]{1,3}([.,][0-9]+)? ?(Â?°)?T?", key) for key in keys):
        return False
    return all(keys != [str(first + n) for n in range(len(keys))] for first in (0, 1))
