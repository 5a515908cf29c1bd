"""A table's lines as rows of cells. Only the first are kept, to learn the layout from."""

import csv
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from satcached.shapes.collector import ShapeCollector

DELIMITERS = ";\t|, "
MAX_TITLE_LINES = 200
MAX_CELL_CHARACTERS = 32_000_000  # A WKT column holds whole outlines.
SAMPLE_ROWS = 200
# How far to look for the first fixes: a receiver may log for long without one.
MAX_ROWS_BEFORE_SAMPLE = 20_000

_NOT_ZERO = re.compile("[1-9]")


class Row(NamedTuple):
    line: int
    cells: list[str]

    @classmethod
    def tidy(cls, line: int, cells: list[str]) -> "Row":
        return cls(line, [text.strip().strip("\0\x1a\u200b\ufeff ") for text in cells])


def cell(cells: Sequence[str], column: int) -> str:
    return cells[column] if column < len(cells) else ""


def is_comment(cells: Sequence[str], columns: Sequence[int]) -> bool:
    """For a row that gives no position. "#7" is a name, unless a coordinate belongs there."""
    return bool(re.match(r"#|//" if 0 in columns else r"#(?!\d)|//", cells[0].lstrip()))


class TableText:
    """A table's lines, which can be split with any delimiter."""

    def __init__(self, lines: Iterable[str], collector: ShapeCollector) -> None:
        csv.field_size_limit(MAX_CELL_CHARACTERS)
        self._rest = iter(lines)
        self._head = list(itertools.islice(self._rest, MAX_TITLE_LINES))
        self._collector = collector

    def head(self, delimiter: str) -> list[Row]:
        """The first rows that are not empty."""
        reader = csv.reader(self._head, delimiter=delimiter, skipinitialspace=True)
        rows = (Row.tidy(reader.line_num, cells) for cells in reader)
        return [row for row in rows if any(row.cells)]

    def all_rows(self, delimiter: str) -> Iterator[Row]:
        """Looks ahead without using the lines up, which costs their memory."""
        self._rest, ahead = itertools.tee(self._rest)
        reader = csv.reader(
            itertools.chain(self._head, ahead), delimiter=delimiter, skipinitialspace=True
        )
        return (Row.tidy(reader.line_num, cells) for cells in reader if any(cells))

    def sample_and_rows(
        self, delimiter: str, header: Row, columns: Sequence[int]
    ) -> tuple[list[list[str]], Iterator[tuple[int, list[str]]]]:
        """The first rows with figures in `columns`, and every row below the header."""
        rows = self._rows(delimiter, header)
        seen, sample = [], []
        for line, cells in itertools.islice(rows, MAX_ROWS_BEFORE_SAMPLE):
            seen.append((line, cells))
            if any(_NOT_ZERO.search(cell(cells, column)) for column in columns):
                tidy = Row.tidy(line, cells).cells
                if tidy != header.cells and not is_comment(tidy, columns):
                    sample.append(tidy)
                if len(sample) == SAMPLE_ROWS:
                    break
        # Degrees may be 0 all along, with the minutes in another column.
        sample = sample or [Row.tidy(*row).cells for row in seen[:SAMPLE_ROWS] if row[1]]
        return sample, itertools.chain(seen, rows)

    def _rows(self, delimiter: str, header: Row) -> Iterator[tuple[int, list[str]]]:
        lines = itertools.islice(itertools.chain(self._head, self._rest), header.line, None)
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        last = above = header.line
        for cells in reader:
            line = above + reader.line_num
            if line > last + 1 and any(
                text.count(delimiter) >= max(1, len(cells) - 1) * (line - last - 1)
                and _NOT_ZERO.search(text)
                for text in cells
            ):
                self._collector.warn(
                    f"Lines {last + 1} to {line} were read as one row, because of a quotation "
                    "mark. If they are separate rows, remove the mark."
                )
            last = line
            yield line, cells
