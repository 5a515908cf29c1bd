"""Strategies and independent measures for the tests of tile geometry."""

import math

from hypothesis import HealthCheck, settings
from hypothesis import strategies as st

from satcached.geo.area import Area
from tests.support.soak import rounds

seeded = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=rounds(20, 1000),
    suppress_health_check=[HealthCheck.too_slow],
)


def degrees(low, high):
    """Whole degrees, which often lie on tile edges, and thousandths."""
    return st.integers(low, high) | st.integers(low * 1000, high * 1000).map(lambda n: n / 1000)


def area_of(kind, coordinates, buffer_m=0):
    return Area.from_geojson({"type": kind, "coordinates": coordinates}, buffer_m)


def tiles_of(spans):
    """The set of the spans' tiles, which must be valid and not repeat."""
    tiles = [tile for span in spans for tile in span.tiles()]
    assert len(tiles) == len(set(tiles))
    assert all(tile.is_valid for tile in tiles)
    return set(tiles)


def distance_m(a, b):
    lon_a, lat_a, lon_b, lat_b = map(math.radians, (*a, *b))
    across = math.cos(lat_a) * math.cos(lat_b) * math.sin((lon_b - lon_a) / 2) ** 2
    return 2 * 6378137 * math.asin(min(1, math.sqrt(math.sin((lat_b - lat_a) / 2) ** 2 + across)))


def destination(start, bearing_degrees, metres):
    lon, lat, bearing = map(math.radians, (*start, bearing_degrees))
    arc = metres / 6378137
    sine = math.sin(lat) * math.cos(arc) + math.cos(lat) * math.sin(arc) * math.cos(bearing)
    east = math.sin(bearing) * math.sin(arc) * math.cos(lat)
    turn = math.atan2(east, math.cos(arc) - math.sin(lat) * sine)
    return math.remainder(math.degrees(lon + turn), 360), math.degrees(math.asin(sine))
