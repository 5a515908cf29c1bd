import math
import random

import pytest
import shapely

from satcached.geo.cover import cover
from satcached.geo.thinning import thinned
from satcached.geo.tile import METRES_PER_DEGREE, LonLat
from tests.support.geometry import area_of, tiles_of


def track(seed, step_m):
    """A noisy recording at 60°N that sometimes stands still or turns back."""
    rng = random.Random(seed)
    x = y = heading = 0
    for _ in range(1000):
        heading += rng.gauss(0, 0.05) + math.pi * (rng.random() < 0.01)
        step = step_m * (rng.random() < 0.8)
        x, y = x + step * math.cos(heading), y + step * math.sin(heading)
        east, north = (n + rng.gauss(0, 1) for n in (x, y))
        yield LonLat(2 * east / METRES_PER_DEGREE, 60 + north / METRES_PER_DEGREE)


def in_metres(path):
    return [(lon / 2 * METRES_PER_DEGREE, lat * METRES_PER_DEGREE) for lon, lat in path]


@pytest.mark.parametrize("step_m", [0.5, 5, 30])
def test_most_positions_go_and_each_stays_within_the_tolerance(step_m):
    path = tuple(track(1, step_m))
    kept = thinned(path, 10)
    assert len(kept) < len(path) / 3
    assert (kept[0], kept[-1]) == (path[0], path[-1])
    line = shapely.LineString(in_metres(kept))
    assert shapely.distance(line, shapely.points(in_metres(path))).max() <= 10


def test_a_thinned_corridor_loses_no_tile():
    path = list(track(2, 10))
    discs = tiles_of(cover(area_of("MultiPoint", path, 500), 20))
    corridor = tiles_of(cover(area_of("LineString", path, 500), 20))
    assert discs <= corridor
    assert len(corridor) < len(discs) * 1.03
