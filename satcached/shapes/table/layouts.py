"""Finds a table's header, and with it the way that its rows give positions."""

import contextlib
import itertools
import re
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple, Protocol

from satcached.base.errors import Invalid
from satcached.geo.tile import LonLat
from satcached.shapes.collector import ShapeCollector, number
from satcached.shapes.coordinates import parse_angle, parse_pair
from satcached.shapes.gis import wkt
from satcached.shapes.gis.projections import from_degrees, from_utm
from satcached.shapes.table import titles
from satcached.shapes.table.degrees import NO_VALUE, Degrees, Sample
from satcached.shapes.table.rows import DELIMITERS, Row, TableText, cell, is_comment

MAX_COLUMNS = 2000
MAX_ROWS_WITHOUT_HEADER = 100_000  # Searched for a value that can only be a longitude.

Kind = Literal["degrees", "wkt", "utm", "pair"]

_PAIR = ("position", "pos", "coordinates", "coordinate", "coords", "location", "koordinaten")
_EASTING = ("easting", "utmeasting", "utmeast", "utme", "utmx", "east", "e", "x")
_NORTHING = ("northing", "utmnorthing", "utmnorth", "utmn", "utmy", "north", "n", "y")
_UNITS = re.compile(
    r"(?i)(deg\w*|°|rad\w*|semicircles|d+mm\.m+)?[ _]?(n|s|e|w|north|south|east|west)?"
)


class TableHeader(NamedTuple):
    """A table's titles. `row` is empty, at line 0, for a table without them."""

    delimiter: str
    row: Row
    kind: Kind
    columns: tuple[int, ...]
    width: int
    units: Sequence[str] = ()
    unread: Sequence[str] = ()


class TableLayout(Protocol):
    """Where a table's positions stand, and how they are written."""

    def quick(self, cells: list[str]) -> LonLat | None:
        """The position, if it is cheap to read from untidied cells."""

    def position(self, cells: list[str]) -> LonLat | None:
        """None for a row with no fix. Raises Invalid."""


def find_header(source: TableText) -> TableHeader:
    heads = {delimiter: source.head(delimiter) for delimiter in DELIMITERS}
    # x and y come late: they may be metres in a table that has degrees too.
    for finder in (_named_degrees, _wkt_column, _utm, _xy, _pair_column):
        for delimiter, rows in heads.items():
            for index, row in enumerate(rows):
                try:
                    if len(row.cells) <= MAX_COLUMNS and (
                        header := finder(delimiter, row, rows[index + 1 : index + 21])
                    ):
                        return header
                except Invalid as error:
                    raise Invalid(f"line {row.line}: {error}") from None
    return _without_header(source, heads)


def make(header: TableHeader, sample: Sample, collector: ShapeCollector) -> TableLayout:
    if header.unread:
        collector.warn(f"Other positions in the table were not read: {', '.join(header.unread)}.")
    names = [
        f"{title} ({unit})" if unit else title
        for title, unit in itertools.zip_longest(header.row.cells, header.units, fillvalue="")
    ]
    if header.kind == "degrees":
        lat, lon = header.columns
        if header.delimiter == "," and sample and _may_be_split_decimals(sample, lat, lon):
            collector.warn(
                "The positions are whole degrees. If they have decimal commas, separate the "
                "columns by semicolons."
            )
        return Degrees(names, lat, lon, sample, collector)
    if header.kind == "utm":
        collector.warn("The UTM positions were taken to be on the WGS84 datum.")
        return _Cells(header.columns, _utm_position)
    title = cell(names, header.columns[0])
    order = re.findall(r"lat|lon|lng", title.lower())
    lon_first = order[0] != "lat" if len(order) > 1 else None
    needs_letters = min(titles.sign(title, "south"), titles.sign(title, "west")) < 0
    return _Cells(
        header.columns, lambda texts: _pair_position(texts[0], lon_first, needs_letters, collector)
    )


def _may_be_split_decimals(sample: Sample, lat: int, lon: int) -> bool:
    """45,25,13,5 fits under lat,lon,name,note."""
    first = min(lat, lon)
    fours = (",".join(row[first : first + 4]) for row in sample)
    return abs(lat - lon) == 1 and all(
        re.fullmatch(r"(-?\d{1,3},\d+,?){2}", four) for four in fours
    )


class _Cells(NamedTuple):
    columns: tuple[int, ...]
    convert: Callable[[list[str]], LonLat]

    def quick(self, cells: list[str]) -> None:
        return None

    def position(self, cells: list[str]) -> LonLat | None:
        texts = [cell(cells, column) for column in self.columns]
        if all(text.lower() in NO_VALUE or text == "0" for text in texts[:2]):
            return None
        return self.convert(texts)


def _utm_position(texts: list[str]) -> LonLat:
    easting, northing, *zone = texts
    return from_utm(" ".join(zone), number(easting, "easting"), number(northing, "northing"))


def _pair_position(
    text: str, lon_first: bool | None, needs_letters: bool, collector: ShapeCollector
) -> LonLat:
    lat, lon = parse_pair(text)
    if needs_letters and not lat.hemisphere:
        raise Invalid(
            "the title names a hemisphere: write it in each position, or use two columns."
        )
    if not lat.hemisphere and lon_first:
        lat, lon = lon, lat
    elif not lat.hemisphere and lon_first is None and abs(lon.degrees) <= 90:
        collector.warn("Each position was read with its latitude first. Check the place.")
    return from_degrees(lon.degrees, lat.degrees)


def _named_degrees(delimiter: str, row: Row, below: list[Row]) -> TableHeader | None:
    pair = titles.latitude_and_longitude(row.cells)
    if pair is None or pair.lat == pair.lon:
        return None
    header = _header(delimiter, row, "degrees", pair.lat, pair.lon)
    # A title above the table may speak of latitude and longitude too.
    if not _has_figures(header, below):
        return None
    outlines = _wkt_column(delimiter, row, below)
    if outlines and any(
        re.search(r"(?i)LINE|POLY|MULTI|CURVE", cell(other.cells, outlines.columns[0]))
        for other in below
    ):
        return outlines
    units = below[0].cells if below else []
    if not all(_UNITS.fullmatch(cell(units, column)) for column in header.columns):
        units = []
    return header._replace(units=units, unread=pair.unread)


def _has_figures(header: TableHeader, below: list[Row]) -> bool:
    """False if the rows below do not even reach the columns, or another header follows."""
    rows = [row for row in below if not is_comment(row.cells, (0,))]
    for row in rows:
        if any(map(str.isdigit, "".join(row.cells))) and not titles.latitude_and_longitude(
            row.cells
        ):
            break
        if row.cells != header.row.cells and titles.latitude_and_longitude(row.cells):
            return False
    return not rows or any(len(row.cells) > max(header.columns) for row in rows)


def _wkt_column(delimiter: str, row: Row, below: list[Row]) -> TableHeader | None:
    for other in (row, *below):
        for column, text in enumerate(other.cells):
            if wkt.recognises(text[:200]) and text.endswith((")", "EMPTY")):
                if other is row:
                    return _untitled(delimiter, row, "wkt", column)
                # The row just above the first geometry is as good as the header.
                titled = [r for r in (row, *below) if r.line < other.line and cell(r.cells, column)]
                return _header(delimiter, titled[-1] if titled else row, "wkt", column)
    return None


def _utm(delimiter: str, row: Row, below: list[Row]) -> TableHeader | None:
    zone = titles.column(row.cells, ("utmzone", "utmz", "zone", "zonenumber"))
    names = {titles.name(title) for title in row.cells}
    if zone is None and not (names & set(_EASTING[:5]) and names & set(_NORTHING[:5])):
        return None
    easting, northing = titles.column(row.cells, _EASTING), titles.column(row.cells, _NORTHING)
    if easting is None or northing is None:
        return None
    if (
        not any(re.match(r"[0-9]{5}", cell(other.cells, easting)) for other in below)
        and "x" in names
    ):
        return None
    if zone is None:
        raise Invalid(
            "eastings and northings must be converted to WGS84 degrees. If they are UTM, "
            "a column called zone, with values such as 30U, is enough."
        )
    band = titles.column(row.cells, ("band", "utmch", "utmc", "zoneletter", "letter", "hemisphere"))
    return _header(
        delimiter, row, "utm", easting, northing, zone, *([] if band is None else [band])
    )


def _xy(delimiter: str, row: Row, below: list[Row]) -> TableHeader | None:
    lat = titles.column(row.cells, (*titles.LATITUDE, "y", "pointy", "ycoord"))
    lon = titles.column(row.cells, (*titles.LONGITUDE, "x", "pointx", "xcoord"))
    return None if lat is None or lon is None else _header(delimiter, row, "degrees", lat, lon)


def _pair_column(delimiter: str, row: Row, below: list[Row]) -> TableHeader | None:
    for column, title in enumerate(row.cells):
        name = titles.name(title)
        if (
            name in _PAIR
            or re.search(r"lat.*(lon|lng)|(lon|lng).*lat", name)
            or title.lower() == "gps"
        ):
            for other in below:
                with contextlib.suppress(Invalid):
                    parse_pair(cell(other.cells, column))
                    if len(row.cells) > 1 or len(other.cells) == 1:
                        return _header(delimiter, row, "pair", column)
    return None


def _without_header(source: TableText, heads: dict[str, list[Row]]) -> TableHeader:
    """Only where hemispheres, or a value beyond 90, show which column is the longitude."""
    for delimiter, head in heads.items():
        rows = [row for row in head if not is_comment(row.cells, (0,))]
        if rows and (header := _with_hemispheres(delimiter, rows[0])):
            return header
    for delimiter in heads:
        with contextlib.suppress(Invalid):
            for row in itertools.islice(source.all_rows(delimiter), MAX_ROWS_WITHOUT_HEADER):
                if not any(row.cells) or is_comment(row.cells, (0,)):
                    continue
                if len(row.cells) < 2 or any(row.cells[2:]):
                    break
                sizes = [abs(number(text, "")) for text in row.cells[:2]]
                if min(sizes) <= 90 < max(sizes) <= 180:
                    lon = sizes.index(max(sizes))
                    return _untitled(delimiter, row, "degrees", 1 - lon, lon)
    raise Invalid(
        "No row names the columns, so it is not clear which is the latitude: add a first line "
        "such as lat,lon."
    )


def _with_hemispheres(delimiter: str, row: Row) -> TableHeader | None:
    cells = row.cells[:50]
    for column, text in enumerate(cells):
        with contextlib.suppress(Invalid):
            if parse_pair(text)[0].hemisphere:
                return _untitled(delimiter, row, "pair", column)
    # With spaces or decimal commas in the values, a column may be only a piece of one.
    if delimiter == " ":
        return None
    lats, lons = (
        [n for n in range(len(cells)) if _has_hemisphere(cells[n : n + 2], letters)]
        for letters in ("NS", "EW")
    )
    if len(lats) == len(lons) == 1:
        return _untitled(delimiter, row, "degrees", lats[0], lons[0])
    return None


def _has_hemisphere(cells: list[str], letters: str) -> bool:
    """In the value's own cell, or the next."""
    text = " ".join(cells) if cell(cells, 1) in tuple(letters) else cells[0]
    with contextlib.suppress(Invalid):
        return bool(
            re.search(r"\d[.,°' ]+\d|°", cells[0]) and parse_angle(text, letters).hemisphere
        )
    return False


def _header(delimiter: str, row: Row, kind: Kind, *columns: int) -> TableHeader:
    return TableHeader(delimiter, row, kind, columns, len(row.cells))


def _untitled(delimiter: str, first: Row, kind: Kind, *columns: int) -> TableHeader:
    return TableHeader(delimiter, Row(0, []), kind, columns, len(first.cells))
