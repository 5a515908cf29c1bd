"""Sets of tiles as spans of one column each, and how they divide other spans."""

import bisect
from collections.abc import Iterable, Iterator

from satcached.geo.keys import column_of, key_range
from satcached.geo.span import Span
from satcached.geo.tile import Tile


def merged(columns: Iterable[Span]) -> list[Span]:
    """The same tiles, each only once, in key order. Columns that touch become one."""
    ranges: list[list[int]] = []
    for first, last in sorted(map(key_range, columns)):
        if ranges and first <= ranges[-1][1] + 1:
            ranges[-1][1] = max(last, ranges[-1][1])
        else:
            ranges.append([first, last])
    return [column_of(*each) for each in ranges]


def of_tiles(tiles: Iterable[Tile]) -> list[Span]:
    return merged(Span(z, x, x, y, y) for z, x, y in tiles)


def of_spans(spans: Iterable[Span]) -> list[Span]:
    return merged(column for span in spans for column in span.columns())


def parents(columns: Iterable[Span]) -> list[Span]:
    return merged(Span(z - 1, x >> 1, x >> 1, y0 >> 1, y1 >> 1) for z, x, _, y0, y1 in columns)


def children(columns: Iterable[Span]) -> list[Span]:
    finer = (Span(z + 1, 2 * x, 2 * x + 1, 2 * y0, 2 * y1 + 1) for z, x, _, y0, y1 in columns)
    return of_spans(finer)


def within(spans: Iterable[Span], columns: list[Span]) -> list[Span]:
    """The tiles of `spans` that `columns` hold too, as columns."""
    columns = merged(columns)
    return merged(shared for span in spans for shared in _shared(span, columns))


def without(spans: Iterable[Span], columns: list[Span]) -> list[Span]:
    """The tiles of `spans` that `columns` do not hold. A span stays wide where it has no hole."""
    columns, left = merged(columns), []
    for span in spans:
        x, y = span.x0, span.y0  # the first tile that is not yet dealt with
        for hole in (*_shared(span, columns), Span(span.z, span.x1 + 1, 0, span.y0, 0)):
            if hole.x0 > x and y > span.y0:
                left.append(Span(span.z, x, x, y, span.y1))
                x, y = x + 1, span.y0
            left.append(Span(span.z, x, hole.x0 - 1, span.y0, span.y1))
            left.append(Span(span.z, hole.x0, hole.x0, y, hole.y0 - 1))
            x, y = hole.x0, hole.y1 + 1
    return [span for span in left if span.x0 <= span.x1 and span.y0 <= span.y1]


def _shared(span: Span, columns: list[Span]) -> Iterator[Span]:
    first, end = (bisect.bisect_left(columns, (span.z, x)) for x in (span.x0, span.x1 + 1))
    return filter(None, map(span.intersection, columns[first:end]))
