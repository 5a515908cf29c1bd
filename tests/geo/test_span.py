import mercantile
import shapely
from hypothesis import given
from hypothesis import strategies as st

from satcached.geo.span import Span, frame, join_columns, to_geojson
from tests.support.geometry import seeded, tiles_of

ranges = st.tuples(st.integers(0, 7), st.integers(0, 7)).map(sorted)
spans = st.builds(lambda xs, ys: Span(3, *xs, *ys), ranges, ranges)


@seeded
@given(spans, spans)
def test_spans_behave_as_sets_of_tiles(a, b):
    assert a.size == len(tiles_of([a]))
    assert tiles_of(a.columns()) == tiles_of([a])
    assert list(join_columns(a.columns())) == [a]
    shared = a.intersection(b)
    assert tiles_of([shared] if shared else []) == tiles_of([a]) & tiles_of([b])


@seeded
@given(st.sets(st.tuples(st.integers(2, 3), st.integers(0, 3), st.integers(0, 3)), min_size=6))
def test_joining_keeps_the_tiles_and_leaves_nothing_to_join(tiles):
    joined = list(join_columns(Span(z, x, x, y, y) for z, x, y in sorted(tiles)))
    assert tiles_of(joined) == tiles
    assert not any((span.z, span.x1 + 1, span.y0) in tiles for span in joined)


@seeded
@given(st.lists(spans, min_size=1, max_size=3))
def test_a_frame_is_the_smallest_that_holds_its_spans(some):
    x0, y0, width, height = frame(some)
    columns = {tile.x for span in some for tile in span.tiles()}
    assert width == 1 + min(max((x - start) % 8 for x in columns) for start in range(8))
    assert all((x - x0) % 8 < width for x in columns)
    assert (y0, y0 + height - 1) == (min(s.y0 for s in some), max(s.y1 for s in some))


def test_an_outline_is_an_anticlockwise_polygon():
    outline = shapely.geometry.shape(to_geojson(Span(3, 2, 2, 5, 5)))
    assert outline.exterior.is_ccw
    assert outline.hausdorff_distance(shapely.box(*mercantile.bounds(2, 5, 3))) < 1e-9
