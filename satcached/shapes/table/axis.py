"""One coordinate of a table: its degrees, and any minutes, seconds or hemisphere beside them."""

import re
from collections.abc import Sequence

from satcached.base.errors import Invalid
from satcached.shapes.coordinates import parse_angle, unpack_minutes
from satcached.shapes.table import titles
from satcached.shapes.table.rows import cell

Sample = Sequence[Sequence[str]]

PACKED = 0.0  # In place of a scale: ddmm.mmm.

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
