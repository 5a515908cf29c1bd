import mercantile
import pytest
from hypothesis import given
from hypothesis import strategies as st

from satcached.geo import tile as geo
from satcached.geo.tile import LonLat, Tile
from tests.support.geometry import degrees, seeded

tiles = st.integers(0, 22).flatmap(
    lambda z: st.builds(Tile, st.just(z), st.integers(0, 2**z - 1), st.integers(0, 2**z - 1))
)


@seeded
@given(tiles)
def test_a_tile_agrees_with_mercantile_and_survives_round_trips(tile):
    theirs = mercantile.Tile(tile.x, tile.y, tile.z)
    box, metres = geo.bounds(tile), mercantile.xy_bounds(theirs)
    assert box == pytest.approx(tuple(mercantile.bounds(theirs)), abs=1e-11)
    assert geo.mercator_corner(tile) == pytest.approx((metres.left, metres.top), abs=1e-6)
    assert geo.quadkey(tile) == mercantile.quadkey(theirs)
    assert geo.tile_at(geo.centre(tile), tile.z) == tile
    assert geo.tile_at(LonLat(box.west, box.north), tile.z) == tile
    assert geo.ancestor(tile, tile.z // 2) == geo.tile_at(geo.centre(tile), tile.z // 2)


@seeded
@given(degrees(-180, 180), degrees(-85, 85), st.integers(0, 22))
def test_tile_at_agrees_with_mercantile(lon, lat, z):
    x, y, _ = mercantile.tile(lon, lat, z)
    assert geo.tile_at(LonLat(lon, lat), z) == (z, x, y)


def test_the_poles_and_longitude_180_fall_in_edge_tiles():
    assert geo.tile_at(LonLat(180, -90), 3) == (3, 7, 7)
    assert geo.tile_at(LonLat(-180, 90), 3) == (3, 0, 0)


def test_ground_width_is_true_at_the_tiles_latitude():
    tile = geo.tile_at(LonLat(37.647063, 47.461747), 18)
    assert geo.ground_width_m(tile) == pytest.approx(103.36, abs=0.01)


def test_no_ancestor_lies_at_a_finer_zoom():
    with pytest.raises(ValueError, match="no ancestor at zoom 4"):
        geo.ancestor(Tile(3, 1, 1), 4)
