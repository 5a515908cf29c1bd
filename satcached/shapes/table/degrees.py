"""Latitude and longitude in columns of their own, with whatever columns complete them."""

import math
import re
from collections.abc import Sequence

from satcached.base.errors import Invalid
from satcached.geo.tile import LonLat
from satcached.shapes.collector import ShapeCollector
from satcached.shapes.coordinates import parse_angle, unpack_minutes
from satcached.shapes.table import titles
from satcached.shapes.table.rows import cell

PACKED = 0.0  # In place of a scale: ddmm.mmm.
NO_VALUE = frozenset(("", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--"))

_SCALES = {
    r"semicircle": 180 / 2**31,
    r"(?<![a-z])e-?7|(deg|lat|lon|lng|tude)e7|10\^-?7": 1e-7,
    r"(?<![a-z])e-?6|(deg|lat|lon|lng|tude)e6|10\^-?6|microdeg": 1e-6,
    r"(?<![a-z])e-?5|(deg|lat|lon|lng|tude)e5|10\^-?5": 1e-5,
    r"(?<![a-z])rad(ians?)?(?![a-z])": math.degrees(1),
    r"ddmm\.m": PACKED,
}

Sample = Sequence[Sequence[str]]


_SIGNS = {"N": 1, "E": 1, "S": -1, "W": -1, "NORTH": 1, "EAST": 1, "SOUTH": -1, "WEST": -1}
_QUICK_SIGNS = {"NS": {"N": 1, "S": -1}, "EW": {"E": 1, "W": -1}}
# The commonest spellings, which are too slow by the full parser for a long log.
_SEXAGESIMAL = re.compile(
    r"([NSEW]?)(\d{1,3})[° ] ?([0-5]?\d)(?:(\.\d+)'?|[' ] ?([0-5]?\d(?:\.\d+)?)\"?) ?([NSEW]?)"
)
_LETTERS = {"NS": {"N", "S", "NORTH", "SOUTH"}, "EW": {"E", "W", "EAST", "WEST", "O"}}
_NOT_HEMISPHERE = re.compile(r"(?i)wind|head|course|cog|bearing|swell|current|tide|var|name|mark")


class Axis:
    """The columns that give a table's latitude, or its longitude."""

    def __init__(self, header: Sequence[str], column: int, letters: str, sample: Sample) -> None:
        self.column, self.letters, self.title = column, letters, cell(header, column)
        self._names = titles.LATITUDE if letters == "NS" else titles.LONGITUDE
        self.fractions = self._fraction_columns(header, sample)
        self.is_doubtful = False  # Whether only its place suggests the hemisphere column.
        self.hemisphere = self._hemisphere_column(header, sample)
        self.sign = titles.sign(self.title, "south" if letters == "NS" else "west")
        self.scale = 1.0

    def keep_fractions(self, count: int) -> None:
        del self.fractions[count:]

    def use_scale(self, scale: float) -> None:
        """The degrees that one unit stands for, or PACKED."""
        self.scale = scale

    def quick(self, cells: list[str]) -> float:
        """Raises ValueError or LookupError for what `degrees` must read."""
        text = cells[self.column]
        has_letter = self.hemisphere is None and (text[-1] > "9" or text[0] > "9")
        if has_letter and (match := _SEXAGESIMAL.fullmatch(text)):
            before, degrees, minutes, fraction, seconds, after = match.groups("")
            value = int(degrees) + float(minutes + fraction) / 60 + float(seconds or 0) / 3600
            return _QUICK_SIGNS[self.letters][before + after] * value
        # float() would take 000E30 for a power of ten, and 0_30 for 30.
        if "E" in text[:-1] or "_" in text:
            raise ValueError(text)
        sign, is_signed = self.sign, self.sign > 0
        if self.hemisphere is not None:
            sign, is_signed = _QUICK_SIGNS[self.letters][cells[self.hemisphere]], False
        elif text[-1] > "9" and self.scale == 1 and "." in text[:4]:
            sign, is_signed, text = _QUICK_SIGNS[self.letters][text[-1]], False, text[:-1]
        value = float(text.replace(",", "."))
        if value < 0 and not is_signed:
            raise ValueError(text)
        return sign * (value * self.scale if self.scale else unpack_minutes(value))

    def degrees(self, cells: Sequence[str]) -> float:
        parts = [cell(cells, column) for column in (self.column, *self.fractions)]
        text = " ".join(part or "0" for part in parts) if parts[0] and parts[1:] else parts[0]
        value, letter = parse_angle(text, self.letters)
        # The parser has already unpacked ddmm.mmm that came with a hemisphere.
        if self.scale == PACKED and re.fullmatch(r"[-+0-9.,]+", text):
            value = unpack_minutes(value)
        elif self.scale != PACKED and not letter:
            value *= self.scale
        side = "" if self.hemisphere is None else self._side(cell(cells, self.hemisphere).upper())
        if side or (self.hemisphere is not None and value > 0 and not letter):
            if side not in _SIGNS or side[0] not in self.letters:
                raise Invalid(f"the hemisphere {side[:20]!r} is not {' or '.join(self.letters)}.")
            if (letter and letter != side[0]) or (value < 0 < _SIGNS[side]):
                raise Invalid(f"{text[:40]!r} does not agree with its hemisphere, {side}.")
            return abs(value) * _SIGNS[side]
        if letter or self.sign > 0:
            return value
        if value < 0 and not re.search(r"(?i)\+|pos", self.title):
            raise Invalid(
                f"{text[:40]!r} under the title {self.title[:40]!r} may be on either side: "
                "keep the minus sign or the title's hemisphere, not both."
            )
        return -value

    def _fraction_columns(self, header: Sequence[str], sample: Sample) -> list[int]:
        """lat_deg, lat_min, lat_sec; or one title over merged cells."""
        if not all(re.fullmatch(r"[-+]?[0-9]{0,3}°?", cell(row, self.column)) for row in sample):
            return []
        found: list[int] = []
        for unit in (r"m|mins?|minutes?|minuten", r"s|secs?|seconds?|sekunden"):
            column = self.column + len(found) + 1
            rest = [word for word in titles.words(cell(header, column)) if word not in self._names]
            values = [cell(row, column) for row in sample]
            is_named = all(re.fullmatch(unit + "|dec|decimal|gps", word) for word in rest)
            if not is_named or not any(value[:1].isdigit() for value in values):
                break
            if not rest and set(titles.words(cell(header, column))):
                break
            found.append(column)
        return found

    def _hemisphere_column(self, header: Sequence[str], sample: Sample) -> int | None:
        after = self.column + len(self.fractions) + 1
        has_fix = any(cell(row, self.column).strip("0.,") for row in sample)
        for column in (after, self.column - 1, *range(len(header))):
            if column < 0 or column == self.column:
                continue
            title = cell(header, column)
            values = [text for row in sample if (text := cell(row, column).upper())]
            letters = sum(self._side(text) in _LETTERS[self.letters] for text in values)
            if self._names_hemisphere(title):
                if letters or not (values or has_fix):
                    return column
            elif 2 * letters > len(values) and (
                "hem" in title.lower()
                or (column == self.column - 1 and not title)
                or (column == after and not _NOT_HEMISPHERE.search(title))
            ):
                self.is_doubtful = bool(title) and "hem" not in title.lower()
                return column
        return None

    def _names_hemisphere(self, title: str) -> bool:
        found = titles.words(title)
        initials = "".join(word[0] if len(word) > 2 else word for word in found if word != "or")
        return any(word in self._names for word in found) or initials.upper() in (
            self.letters,
            self.letters[::-1],
            self.letters.replace("W", "O"),
        )

    def _side(self, text: str) -> str:
        """One column may give both hemispheres: NW."""
        both = re.fullmatch(r"([NS])[ /,]?([EW])", text)
        return both[1 if self.letters == "NS" else 2] if both else text.rstrip(".")


class Degrees:
    """A table whose positions stand in a latitude column and a longitude column."""

    def __init__(
        self, header: Sequence[str], lat: int, lon: int, sample: Sample, collector: ShapeCollector
    ) -> None:
        self._lat, self._lon = Axis(header, lat, "NS", sample), Axis(header, lon, "EW", sample)
        self._collector = collector
        # Minutes on one axis alone are some other quantity.
        shared = min(len(self._lat.fractions), len(self._lon.fractions))
        for axis, other in ((self._lat, self._lon), (self._lon, self._lat)):
            axis.keep_fractions(shared)
            if axis.is_doubtful and axis.hemisphere is not None and other.hemisphere is None:
                collector.warn(
                    f"The column {header[axis.hemisphere][:40]!r} was read as a hemisphere."
                )
        # x and y may be metres, so nothing is inferred from their size.
        self._is_xy = titles.name(self._lat.title) == "y"
        self._flags = _fix_flags(header, sample)
        scale = self._scale(sample)
        self._lat.use_scale(scale)
        self._lon.use_scale(scale)
        self._wraps = False
        self._is_plain = not self._lat.fractions + self._lon.fractions

    def quick(self, cells: list[str]) -> LonLat | None:
        """A row of plain numbers, or None if it needs a closer look."""
        lat_axis, lon_axis = self._lat, self._lon
        try:
            lat, lon = lat_axis.quick(cells), lon_axis.quick(cells)
            for column, void in self._flags:
                if cells[column].strip().lower() in void:
                    return None
        except (ValueError, LookupError, Invalid):
            return None
        if self._wraps and 180 < lon <= 360:
            lon -= 360
        if self._is_plain and -90 <= lat <= 90 and -180 <= lon <= 180:
            return (
                LonLat(lon, lat) if lat_axis.scale or not self._may_be_unpacked(lat, lon) else None
            )
        return None

    def position(self, cells: list[str]) -> LonLat | None:
        """None for a row with no fix."""
        texts = {cell(cells, axis.column).lower() for axis in (self._lat, self._lon)}
        if texts <= NO_VALUE or any(cell(cells, n).lower() in void for n, void in self._flags):
            return None
        lat, lon = self._lat.degrees(cells), self._lon.degrees(cells)
        if self._may_be_unpacked(lat, lon) and not re.match(r"-?0\d{3}", cells[self._lat.column]):
            raise Invalid("the numbers seem to be degrees, but the rows above are ddmm.mmm.")
        if (lat, lon) == (91, 181) or (lat == lon and abs(lat) in (999, 9999)):
            # What AIS, and many instruments, write for "not available".
            return None
        if 180 < lon <= 360 and not self._is_xy:
            lon, self._wraps = lon - 360, True
            self._collector.warn("Longitudes above 180 were read as running from 0 to 360.")
        if not (abs(lat) <= 90 and abs(lon) <= 180):
            raise Invalid(
                f"latitude {lat:.10g}, longitude {lon:.10g} is not on Earth; they must be WGS84 "
                "degrees, and may be swapped. A title gives any other unit: lat_e7, lat_e6."
            )
        return LonLat(lon, lat)

    def _may_be_unpacked(self, lat: float, lon: float) -> bool:
        """Plain degrees that are read as ddmm.mmm all fall in the Gulf of Guinea."""
        return self._lat.scale == PACKED and 0 < abs(lat) < 1 and abs(lon) < 2

    def _scale(self, sample: Sample) -> float:
        """From the titles, or else from values of which none can be degrees."""
        texts = [
            (cell(row, self._lat.column), cell(row, self._lon.column))
            for row in sample
            if not any(cell(row, column).lower() in void for column, void in self._flags)
        ]
        numbers = [pair for pair in texts if all(re.fullmatch(r"-?\d+([.,]\d+)?", t) for t in pair)]
        sizes = [[abs(float(text.replace(",", "."))) for text in pair] for pair in numbers]
        padded = all(re.fullmatch(r"-?\d{4}[.,]\d+ -?\d{5}[.,]\d+", " ".join(p)) for p in numbers)
        beyond = bool(sizes) and (padded or all(lat > 90 or lon > 360 for lat, lon in sizes))
        title = self._lat.title.lower()
        for pattern, scale in _SCALES.items():
            # Converters often keep a title's old unit over values that they turned into degrees.
            if re.search(pattern, title) and (beyond or scale > 1 or not sizes):
                return scale
        if not beyond or self._is_xy:
            return 1
        if all(text.lstrip("-").isdigit() for pair in numbers for text in pair):
            if all(lat > 90e6 or lon > 360e6 for lat, lon in sizes):
                is_fit = titles.name(title) == "positionlat"
                unit = "semicircles, as in FIT files" if is_fit else "degrees times 10,000,000"
                self._collector.warn(f"The whole numbers were read as {unit}. Check the place.")
                return _SCALES["semicircle"] if is_fit else 1e-7
        elif all(
            # A latitude below 180 may be a swapped longitude.
            (padded or lat > 180 or lon > 360) and lat <= 9000 and max(lat % 100, lon % 100) < 60
            for lat, lon in sizes
        ):
            self._collector.warn("The numbers were read as degrees and minutes (ddmm.mmm).")
            return PACKED
        return 1


def _fix_flags(header: Sequence[str], sample: Sample) -> list[tuple[int, set[str]]]:
    """The columns that tell of the fix, each with its values that mean none."""
    flags = []
    for column, title in enumerate(header):
        name = titles.name(title)
        values = [cell(row, column).lower() for row in sample]
        void = {"no fix", "nofix", "no_fix", "invalid", "void"}
        if name in ("valid", "isvalid", "fixvalid", "fixtype", "fixquality", "fixstatus"):
            void |= {"0", "false", "no", "none", "v"}
        elif name == "fix":
            # It may also number the fixes.
            is_count = len(set(values)) == len(values) and set(values) - {"0", "1"}
            void |= {"false", "no", "none", "v"} | (set() if is_count else {"0"})
        elif name not in ("status", "mode", "fixmode", "quality"):
            continue
        elif set(values) <= {"a", "v"}:
            void.add("v")
        flags.append((column, void))
    return flags
