import tracemalloc
from itertools import accumulate, islice, pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from satcached.geo.area import Area, square
from satcached.geo.cover import cover
from satcached.geo.order import IN_EXACT_ORDER, RING_RATIO, walk
from satcached.geo.span import Span
from satcached.geo.tile import Box, LonLat, centre, tile_at
from tests.support.geometry import area_of, degrees, distance_m, seeded, tiles_of

positions = st.builds(LonLat, degrees(-180, 180), degrees(-90, 90))


def assert_outward(origin, tiles):
    distances = [distance_m(origin, centre(tile)) for tile in tiles]
    assert all(near <= far + 0.5 for near, far in pairwise(distances[:IN_EXACT_ORDER]))
    farthest = accumulate(distances, max)
    assert all(
        far <= here * RING_RATIO + 0.5 for far, here in zip(farthest, distances, strict=True)
    )


@seeded
@given(positions)
def test_the_whole_globe_comes_in_order_of_true_distance(origin):
    world = [Span(4, 0, 15, 0, 15)]
    tiles = list(walk(area_of("Point", origin), world))
    assert sorted(tiles) == sorted(tiles_of(world))
    assert_outward(origin, tiles)


def test_a_square_over_the_antimeridian_starts_at_its_centre():
    origin = LonLat(179.999, 65)
    area = Area.from_box(square(origin, 2000))
    tiles = list(walk(area, cover(area, 18)))
    assert tiles[0] == tile_at(origin, 18)
    assert_outward(origin, tiles)


@pytest.mark.parametrize("origin", [LonLat(0, 0), LonLat(179, 80), LonLat(-60, -90)])
def test_rings_cover_the_globe_once(origin):
    world = [Span(5, 0, 31, 0, 31)]
    tiles = list(walk(area_of("Point", origin), world))
    assert sorted(tiles) == sorted(tiles_of(world))
    assert_outward(origin, tiles)


def test_far_from_the_centre_tiles_come_in_runs_of_a_column():
    tiles = list(walk(None, [Span(14, 8000, 8199, 8000, 8199)]))
    assert len({tile.x for tile in tiles[25_000:25_100]}) < 15


def test_with_no_area_the_centre_is_that_of_the_spans():
    assert next(walk(None, [Span(8, 0, 2, 10, 14), Span(8, 254, 255, 10, 14)])) == (8, 0, 12)
    assert list(walk(None, [])) == []


@seeded
@given(st.lists(positions, min_size=2, max_size=4), st.sampled_from([0, 400_000]))
def test_a_route_gives_each_tile_once_even_those_far_from_it(route, buffer_m):
    area = area_of("LineString", route, buffer_m)
    for spans in (cover(area, 5), [Span(3, 0, 7, 0, 7)]):
        assert sorted(walk(area, spans)) == sorted(tiles_of(spans))


@pytest.mark.parametrize("buffer_m", [0, 300, 2000])
def test_a_route_is_followed_from_its_start_round_a_hairpin(buffer_m):
    route = [(179.9, 60), (-179.8, 60), (-179.8, 60.1), (179.9, 60.1)]
    line = {"type": "LineString", "coordinates": [list(position) for position in route]}
    area = Area.from_geojson(line, buffer_m, short_edges=True)
    tiles = list(walk(area, cover(area, 16)))
    turns = [tiles.index(tile_at(LonLat(*position), 16)) for position in route]
    assert turns == sorted(turns)
    assert turns[0] == 0
    assert distance_m(centre(tiles[-1]), route[-1]) < buffer_m + 2000


def test_a_route_that_finds_nothing_for_long_is_left():
    area = area_of("LineString", [[0, -80], [0, 80]] * 1000)
    assert list(walk(area, [Span(22, 5, 5, 5, 5)])) == [(22, 5, 5)]


def test_memory_follows_columns_not_tiles():
    area = Area.from_box(Box(0, -60, 1, 60))
    tracemalloc.start()
    try:
        assert sum(1 for _ in islice(walk(area, cover(area, 18)), 10_000)) == 10_000
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 500_000
