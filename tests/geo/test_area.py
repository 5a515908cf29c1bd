import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from satcached.geo.area import Area, AreaError, square
from satcached.geo.cover import covers
from satcached.geo.tile import Box, LonLat
from tests.support.geometry import area_of, distance_m, seeded

KINDS = ["Point", "LineString", "Polygon", "MultiPoint", "MultiLineString", "MultiPolygon"]


@pytest.mark.parametrize(
    ("kind", "coordinates", "message"),
    [
        ("LineString", [[0, 0], [35, 139]], r"coordinates\[1\]: latitude .* swapped"),
        ("Point", [181, 0], "longitude must be from -180 to 180"),
        ("Point", [0, math.nan], "latitude .* not nan"),
        ("Point", [True, 0], "must be a number"),
        ("Point", ["1", 0], "must be a number"),
        ("Point", [1 << 20_000, 0], "huge integer"),
        ("Point", [1], "must be a position"),
        ("LineString", [[0, 0]], "at least 2"),
        ("Polygon", [[[0, 0], [1, 1]]], "at least 3"),
        ("Polygon", None, "must be an array, not null"),
        ("MultiPolygon", [], "empty"),
        ("Circle", [0, 0], "GeoJSON type, not 'Circle'"),
        ("LineString", [[0, 0]] * 100_001, "100,000 positions"),
        ("MultiPoint", [[]] * 300_001, "300,000 objects"),
    ],
)
def test_bad_geometry_is_refused_with_its_cause(kind, coordinates, message):
    with pytest.raises(AreaError, match=message):
        area_of(kind, coordinates)


def test_nesting_is_bounded():
    feature = {"type": "Feature"}
    feature["geometry"] = feature
    with pytest.raises(AreaError, match="nested"):
        Area.from_geojson(feature)


@pytest.mark.parametrize("buffer_m", [-1, 500_001, math.nan, "5"])
def test_a_bad_buffer_is_refused(buffer_m):
    with pytest.raises(AreaError, match="buffer_m"):
        area_of("Point", [0, 0], buffer_m)


def test_an_upside_down_box_is_refused():
    with pytest.raises(AreaError, match="above its north"):
        Area.from_box(Box(0, 2, 1, 1))


numbers = st.sampled_from([-180, -90, 0, 90, 180, 5e-324]) | st.floats(-90, 90)
junk = st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=2)
paths = st.lists(st.lists(numbers, min_size=2, max_size=3), max_size=4)
arrays = st.recursive(paths | junk, lambda inner: st.lists(inner, max_size=2), max_leaves=3)
geometries = st.fixed_dictionaries({"type": st.sampled_from(KINDS), "coordinates": arrays})
collections = st.fixed_dictionaries(
    {"type": st.just("GeometryCollection") | arrays, "geometries": st.lists(geometries, max_size=2)}
)


@settings(seeded, max_examples=100)
@given(geometries | collections, st.sampled_from([0, 1e-300, 10, 500_000]))
def test_any_json_gives_tiles_or_an_area_error(obj, buffer_m):
    try:
        area = Area.from_geojson(obj, buffer_m)
    except AreaError:
        return
    assert {span.z for span in covers(area, 0, 3).spans} == {0, 1, 2, 3}


def test_collections_are_searched_and_nulls_and_altitudes_skipped():
    points = [{"type": "Point", "coordinates": p} for p in ([179, 1, 300], [-178, 2])]
    features = [
        {"type": "Feature", "geometry": None},
        {"type": "Feature", "geometry": {"type": "GeometryCollection", "geometries": points}},
    ]
    area = Area.from_geojson({"type": "FeatureCollection", "features": features})
    assert area.box == (179, 1, -178, 2)


def test_bounds_include_the_buffer():
    for area in (area_of("Point", [180, 60], 1000), Area.from_box(Box(180, 60, 180, 60), 1000)):
        assert area.box.west > area.box.east
        assert distance_m((180, 60), (area.box.east, 60)) == pytest.approx(1000, rel=1e-3)
        assert distance_m((180, 60), (180, area.box.south)) == pytest.approx(1000)


def test_a_square_is_in_true_metres_and_wraps():
    west, south, east, north = square(LonLat(179.99, 70), 5000)
    assert west > east
    assert distance_m((west, 70), (east, 70)) == pytest.approx(5000, rel=1e-4)
    assert distance_m((0, south), (0, north)) == pytest.approx(5000)


def test_a_square_at_a_pole_takes_all_longitudes():
    assert square(LonLat(10, 90), 100) == pytest.approx((-180, 89.99955, 180, 90))
