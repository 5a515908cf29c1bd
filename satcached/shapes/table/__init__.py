"""A table of positions, as loggers, spreadsheets and people write one."""

import csv
import itertools
from collections.abc import Iterable, Iterator
from typing import Literal

from satcached.base.errors import Invalid
from satcached.geo.tile import LonLat
from satcached.shapes.collector import ShapeCollector
from satcached.shapes.gis import features, wkt
from satcached.shapes.table import groups, layouts
from satcached.shapes.table.layouts import TableHeader, TableLayout
from satcached.shapes.table.rows import Row, TableText, cell, is_comment

Rows = Literal["route", "points", "polygon"]

# A logger that loses power leaves half a row. In a shorter table that is a typing mistake.
MIN_LOG_LINES = 20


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
        for points in groups.split(header.row.cells, sample, found, collector):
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
