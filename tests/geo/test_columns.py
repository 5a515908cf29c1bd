"""Sets of tiles as columns, against Python's sets."""

import random

from satcached.geo import columns
from satcached.geo.span import Span
from satcached.geo.tile import Tile, ancestor


def listed(spans):
    return sorted(tile for span in spans for tile in span.tiles())


def test_columns_divide_spans_as_sets_do():
    chance = random.Random(1)
    for _ in range(300):
        (x0, x1), (y0, y1) = (sorted(chance.choices(range(8), k=2)) for _ in "xy")
        area = [Span(3, x0, x1, y0, y1), Span(4, x0, x1, y0, y1)]
        tiles = {Tile(3, *chance.choices(range(8), k=2)) for _ in range(chance.randrange(90))}
        some = columns.of_tiles(tiles)
        assert listed(columns.without(area, some)) == sorted(set(listed(area)) - tiles)
        assert listed(columns.within(area, some)) == sorted(set(listed(area)) & tiles)
        assert listed(columns.parents(some)) == sorted({ancestor(tile, 2) for tile in tiles})
        assert [ancestor(t, 3) in tiles for t in listed(columns.children(some))] == [True] * (
            4 * len(tiles)
        )


def test_a_wide_span_is_not_cut_into_columns():
    left = columns.without([Span(20, 0, 999_999, 0, 9)], [Span(20, 5, 5, 2, 3)])
    assert len(left) == 4
