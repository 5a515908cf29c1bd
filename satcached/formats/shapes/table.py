"""A table of coordinates, as spreadsheets and people write one."""

import csv
import io
import itertools
import re
from collections.abc import Iterator
from typing import Literal, NamedTuple

from satcached.errors import Invalid
from satcached.formats.shapes.sketch import Sketch, number, position
from satcached.geo.tile import LonLat

Rows = Literal["route", "points", "polygon"]

DELIMITERS = ";\t|, "
MAX_TITLE_ROWS = 30

# In order of preference: x and y may be metres in a table that has degrees too.
_LATITUDE = ("lat", "latitude", "latitud", "breite", "breitengrad", "y")
_LONGITUDE = ("lon", "lng", "long", "longitude", "longitud", "länge", "längengrad", "x")
_GROUP = ("shape", "route", "track", "segment", "polygon")
_UNIT = r"([0-9]+(?:[.,][0-9]+)?)\s*"
_DEGREES = re.compile(
    rf"([NSEW-]?)\s*{_UNIT}(?:[°º]\s*(?:{_UNIT}['\u2032\u2019]\s*"
    rf"(?:{_UNIT}(?:[\"\u2033\u201d]|'')\s*)?)?)?([NSEW]?)"
)


class _Row(NamedTuple):
    line: int
    cells: list[str]


class _Layout(NamedTuple):
    header: list[str]
    lat: int
    lon: int
    group: int | None = None


def read(source: str, kind: Rows, sketch: Sketch) -> str:
    try:
        layout, rows = _with_header(source) or _without_header(source)
        shapes: dict[str, list[LonLat]] = {}
        for row in rows:
            cells = row.cells + [""] * len(layout.header)
            pair = cells[layout.lat] + cells[layout.lon]
            is_units = not shapes and not any(map(str.isdigit, pair))
            if pair and not is_units and row.cells != layout.header:
                group = "" if layout.group is None else cells[layout.group]
                shapes.setdefault(group, []).append(_position(row, cells, layout))
    except csv.Error as error:
        raise Invalid(f"The CSV cannot be read: {error}.") from None
    for points in shapes.values():
        if kind == "route":
            sketch.add_line(points)
        elif kind == "polygon":
            sketch.add_polygon(points)
        else:
            for point in points:
                sketch.add_point(point)
    return "CSV"


def _rows(source: str, delimiter: str) -> Iterator[_Row]:
    reader = csv.reader(io.StringIO(source), delimiter=delimiter, skipinitialspace=True)
    for cells in reader:
        cells = [cell.strip().strip("\u200b\ufeff") for cell in cells]
        if any(cells):
            yield _Row(reader.line_num, cells)


def _is_data(row: _Row) -> bool:
    return not row.cells[0].startswith(("# ", "//")) and not re.match(r"#\D", row.cells[0])


def _with_header(source: str) -> tuple[_Layout, Iterator[_Row]] | None:
    for delimiter in DELIMITERS:
        rows = _rows(source, delimiter)
        for row in itertools.islice(rows, MAX_TITLE_ROWS):
            lat, lon, group = (_column(row, names) for names in (_LATITUDE, _LONGITUDE, _GROUP))
            if lat is not None and lon is not None:
                return _Layout(row.cells, lat, lon, group), filter(_is_data, rows)
    return None


def _column(row: _Row, names: tuple[str, ...]) -> int | None:
    """A title may carry a unit or a source: "Latitude (deg)", "gps_lat"."""
    titles = [
        re.sub(r"[(\[].*|gps|wgs.?84|decimal|degrees|deg|dd|[\W_]|id$", "", cell[:60].lower())
        for cell in row.cells
    ]
    for name in names:
        if titles.count(name) > 1:
            raise Invalid(f"line {row.line}: two columns are called {name}; keep one.")
        if name in titles:
            return titles.index(name)
    return None


def _without_header(source: str) -> tuple[_Layout, Iterator[_Row]]:
    """Accepted only where a value beyond 90 shows which column is the longitude."""
    for delimiter in DELIMITERS:
        rows = list(filter(_is_data, _rows(source, delimiter)))
        if not rows or not all(len(row.cells) == 2 for row in rows):
            continue
        try:
            reach = [max(abs(number(row.cells[n], "")) for row in rows) for n in (0, 1)]
        except Invalid:
            continue
        if min(reach) <= 90 < max(reach):
            lon = reach.index(max(reach))
            return _Layout(["", ""], 1 - lon, lon), iter(rows)
    raise Invalid(
        "No row names the columns, so latitude cannot be told from longitude: add a first line "
        "such as lat,lon. (Other kinds of file: GeoJSON, GPX, KML, KMZ, .plan, QGC WPL.)"
    )


def _position(row: _Row, cells: list[str], layout: _Layout) -> LonLat:
    where = f"line {row.line}"
    if any(row.cells[len(layout.header) :]):
        raise Invalid(
            f"{where} has more columns than the header. With decimal commas, "
            "separate the columns by semicolons."
        )
    lat, lon = _degrees(cells[layout.lat], "NS", where), _degrees(cells[layout.lon], "EW", where)
    return position(lat, lon, where)


def _degrees(cell: str, hemispheres: str, where: str) -> float:
    """Also 45.5°N, and 45°30'00"N."""
    match = _DEGREES.fullmatch(cell[:60].upper())
    if match is None:
        return number(cell.removeprefix("'"), where)
    before, *parts, after = match.groups()
    degrees, minutes, seconds = (number(part or 0, where) for part in parts)
    if before + after not in ("", "-", *hemispheres) or max(minutes, seconds) >= 60:
        raise Invalid(f"{where}: {cell[:40]!r} is not degrees {' or '.join(hemispheres)}.")
    return (degrees + minutes / 60 + seconds / 3600) * (-1 if before + after in tuple("-SW") else 1)
