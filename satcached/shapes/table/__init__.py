"""A table of positions, as loggers, spreadsheets and people write one."""

import csv
import itertools
import re
from array import array
from collections.abc import Iterable, Iterator, Sequence
from typing import Literal

from satcached.base.errors import Invalid, TooLarge
from satcached.geo.tile import LonLat
from satcached.shapes.collector import ShapeCollector
from satcached.shapes.gis import features, wkt
from satcached.shapes.table import layouts, titles
from satcached.shapes.table.layouts import TableHeader, TableLayout
from satcached.shapes.table.rows import Row, TableText, cell, is_comment

Rows = Literal["route", "points", "polygon"]

# A logger that loses power leaves half a row. In a shorter table that is a typing mistake.
MIN_LOG_LINES = 20

MAX_GROUPS = 50_000
MAX_GROUPED_ROWS = 4_000_000

# In order of preference. The last ones are vehicles, whose reports are mixed in one log.
_NAMES = (
    *("shape", "route", "track", "segment", "polygon", "routename", "trackname", "trackf"),
    *("routef", "mmsi", "icao24", "vehicle"),
)

Found = Iterable[tuple[LonLat, list[str]]]


def read(lines: Iterable[str], kind: Rows, collector: ShapeCollector) -> str:
    source = TableText(lines, collector)
    try:
        header = layouts.find_header(source)
        sample, rows = source.sample_and_rows(header.delimiter, header.row, header.columns)
        if header.kind == "wkt":
            _read_geometries(header, rows, collector)
            return "CSV"
        layout = layouts.make(header, sample, collector)
        found = _positions(header, layout, rows, collector)
        for points in _split_into_shapes(header.row.cells, sample, found, collector):
            if kind == "route":
                collector.add_line(points)
            elif kind == "polygon":
                collector.add_polygon(list(points))
            else:
                for point in points:
                    collector.add_point(point)
    except csv.Error as error:
        raise Invalid(f"The CSV cannot be read: {error}.") from None
    return "CSV"


def _positions(
    header: TableHeader,
    layout: TableLayout,
    rows: Iterator[tuple[int, list[str]]],
    collector: ShapeCollector,
) -> Iterator[tuple[LonLat, list[str]]]:
    width, quick = header.width, layout.quick
    without_fix = count = 0
    for line, cells in rows:
        point = quick(cells) if len(cells) <= width else None
        if point is None:
            row = Row.tidy(line, cells)
            if not any(row.cells) or row.cells == header.row.cells:
                continue
            try:
                if any(row.cells[width:]):
                    raise Invalid(
                        "has more columns than the header. With decimal commas, "
                        "separate the columns by semicolons."
                    )
                point = layout.position(row.cells)
            except Invalid as error:
                has_digits = any(
                    map(str.isdigit, "".join(cell(row.cells, n) for n in header.columns))
                )
                if is_comment(row.cells, header.columns):
                    if has_digits and 0 not in header.columns:
                        collector.warn(f"Line {line} was skipped as a comment.")
                elif count or has_digits:
                    is_short = len(cells) < width and line >= MIN_LOG_LINES
                    if not is_short or any(any(Row.tidy(*rest).cells) for rest in rows):
                        gap = " " if any(row.cells[width:]) else ": "
                        raise Invalid(f"line {line}{gap}{error}") from None
                    collector.warn(f"The last row, line {line}, is cut off and was skipped.")
                continue
        if point is None or not (point[0] or point[1]):
            without_fix += not is_comment(cells, header.columns)
        else:
            count += 1
            yield point, cells
    if without_fix and not count:
        raise Invalid("This CSV file holds no positions: no row has a fix (0,0 means no fix).")
    if without_fix:
        collector.warn(
            f"Skipped {without_fix:,} {'row' if without_fix == 1 else 'rows'} with no fix "
            "(0,0, no position, or marked as not valid)."
        )


def _read_geometries(
    header: TableHeader, rows: Iterable[tuple[int, list[str]]], collector: ShapeCollector
) -> None:
    empty = 0
    for line, cells in itertools.starmap(Row.tidy, rows):
        text = cell(cells, header.columns[0])
        if cells == header.row.cells or not any(cells):
            continue
        if is_comment(cells, header.columns) and not wkt.recognises(text):
            continue
        empty += not text
        try:
            for geometry, project in wkt.geometries(text):
                features.add(geometry, project, collector)
        except Invalid as error:
            raise type(error)(f"line {line}: {error}") from None
    if empty:
        collector.warn(f"Rows with no geometry were skipped: {empty:,}.")


def _split_into_shapes(
    header: Sequence[str], sample: Sequence[Sequence[str]], found: Found, collector: ShapeCollector
) -> Iterator[Iterable[LonLat]]:
    """By a column such as `route`. Without one nothing is held; with one, 20 bytes a row."""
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
