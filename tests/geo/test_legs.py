import math

import mercantile
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from satcached.geo.area import Area
from satcached.geo.cover import cover
from satcached.geo.tile import LonLat
from satcached.shapes.collector import ShapeCollector
from tests.support.geometry import degrees, destination, distance_m, seeded, tiles_of

LEGS = {
    "Biscay": ((-5.5, 50), (-9.5, 43.5), 14),
    "Pacific": ((140, 35), (-122.5, 37.8), 10),
    "equator": ((-60, -40), (20, 40), 10),
    "beside the pole": ((10, 78), (-172, 75), 8),
    "Antarctic": ((166, -77), (-68, -67), 8),
    "from longitude 180": ((180, 50), (-170, 55), 11),
}


def tiles(collector, z, buffer_m=0):
    geometry = {"type": "GeometryCollection", "geometries": collector.geometries}
    return tiles_of(cover(Area.from_geojson(geometry, buffer_m), z))


def leg(a, b, z, legs, buffer_m=0):
    collector = ShapeCollector()
    collector.add_line([LonLat(*a), LonLat(*b)], legs=legs)
    return tiles(collector, z, buffer_m)


def under(positions, z):
    on_map = ((math.remainder(lon, 360), max(-85.05, min(85.05, lat))) for lon, lat in positions)
    return {(z, *mercantile.tile(lon, lat, z)[:2]) for lon, lat in on_map}


def rhumb(a, b, steps):
    (x0, y0), (x1, y1) = mercantile.xy(*a), mercantile.xy(a[0] + short_way(a, b), b[1])
    for share in (step / steps for step in range(1, steps)):
        yield mercantile.lnglat(x0 + (x1 - x0) * share, y0 + (y1 - y0) * share)


def great_circle(a, b, steps):
    """By its first course, where the product mixes the two ends."""
    lat_a, lat_b, east = map(math.radians, (a[1], b[1], short_way(a, b)))
    north = math.cos(lat_a) * math.tan(lat_b) - math.sin(lat_a) * math.cos(east)
    course, length = math.degrees(math.atan2(math.sin(east), north)), distance_m(a, b)
    return (destination(a, course, length * step / steps) for step in range(1, steps))


def short_way(a, b):
    return math.remainder(b[0] - a[0], 360)


@pytest.mark.parametrize("name", LEGS)
def test_a_leg_takes_the_tiles_of_its_kind_of_line_and_few_others(name):
    a, b, z = LEGS[name]
    found = {legs: leg(a, b, z, legs) for legs in ("rhumb", "great-circle", "both")}
    for legs, oracle in (("rhumb", rhumb), ("great-circle", great_circle)):
        needed = under(oracle(a, b, 9973), z)
        assert needed <= found[legs]
        # Samples miss the corners of some tiles, and the edge row beside a pole.
        assert len({t for t in found[legs] - needed if 0 < t[2] < 2**z - 1}) <= len(needed) * 0.04
    assert found["both"] == found["rhumb"] | found["great-circle"] != found["rhumb"]


@seeded
@given(st.tuples(degrees(-180, 180), degrees(-89, 89)), degrees(-179, 179), degrees(-89, 89))
def test_any_leg_is_covered_both_ways(a, east, lat):
    b = (math.remainder(a[0] + east, 360), lat)
    assume(a != b)
    collector = ShapeCollector(buffer_m=50_000)
    collector.add_line([a, b])
    assert under([*rhumb(a, b, 97), *great_circle(a, b, 97)], 7) <= tiles(collector, 7, 100)


@pytest.mark.parametrize(
    ("a", "b"), [((0, 80), (180, 80)), ((5, 90), (60, 70)), ((0, 0), (180, 0))]
)
def test_legs_over_a_pole_and_to_the_antipode_are_drawn(a, b):
    assert under([(b[0] - 1e-9, b[1] - 1e-9)], 4) <= leg(a, b, 4, "both", 1000)


@pytest.mark.parametrize(
    ("centre", "radius_m", "z"),
    [((179.999, -17), 900, 18), ((10, 70), 900_000, 8), ((30, 88), 900_000, 6)],
)
def test_a_circle_holds_its_whole_disc(centre, radius_m, z):
    collector = ShapeCollector()
    collector.add_circle(LonLat(*centre), radius_m)
    disc = (destination(centre, a, radius_m * r / 4) for a in range(360) for r in range(5))
    found = tiles(collector, z)
    assert under(disc, z) <= found
    assert not under((destination(centre, a, radius_m * 1.5) for a in range(360)), z) & found


def test_a_polygon_and_its_hole_are_cut_at_longitude_180():
    def holed_square(lon):
        corners = [(-1, -1), (1, -1), (1, 1), (-1, 1)]
        rings = [[(math.remainder(lon + x * r, 360), y * r) for x, y in corners] for r in (20, -10)]
        collector = ShapeCollector()
        collector.add_polygon(*rings)
        return tiles(collector, 6)

    assert holed_square(180) == {(z, (x + 32) % 64, y) for z, x, y in holed_square(0)}
