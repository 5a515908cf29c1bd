"""Drawing tiles on a grid. Each tile pixel's colour names its place, so errors can be measured."""

import io
import math

import mercantile
import pytest
from PIL import Image

from satcached.base.errors import Invalid
from satcached.geo import grid as grids
from satcached.geo.tile import LonLat
from satcached.media.tile_data import TileData
from satcached.render.decoded import DecodedTiles
from satcached.render.draw import LayerTiles, draw
from satcached.render.layout import lay_out, zoom_for


def encoded(image):
    buffer = io.BytesIO()
    image.save(buffer, "PNG", compress_level=0)
    return TileData.checked(buffer.getvalue())


def ramp(tile, first_row):
    """Terrarium heights, of a metre for each row of the map's pixels since `first_row`."""
    rows = (round((tile.y * 256 + n + 0.5 - first_row + 32768) * 256) for n in range(256))
    column = Image.frombytes("RGB", (1, 256), b"".join(row.to_bytes(3) for row in rows))
    return encoded(column.resize((256, 256), Image.Resampling.NEAREST))


def map_row(lat, z):
    return (0.5 - mercantile.xy(0, lat)[1] / mercantile.CE) * 256 * 2**z


@pytest.mark.parametrize("bounds", [(10, -1, 12, 1), (179, 55, 189, 65), (-40, 70, 0, 84)])
def test_rows_in_degrees_lie_where_mercantile_puts_them(bounds):
    grid = grids.degree_grid(bounds, 300, 300)
    layout = lay_out(grid, zoom_for(grid, 256), 256)
    first = map_row(bounds[3], layout.zoom)
    tiles = {tile: ramp(tile, first) for tile in layout.tiles + layout.border}
    image, real = draw(grid, LayerTiles(layout, "terrarium", tiles, {}), DecodedTiles())
    assert real is None
    for row in range(300):
        above, here, below = (
            map_row(bounds[3] - (row + n) * (bounds[3] - bounds[1]) / 300, layout.zoom)
            for n in (0, 0.5, 1)
        )
        assert image.getpixel((150, row)) == pytest.approx(here - first, abs=(below - above) / 5)


@pytest.mark.parametrize("heading", [0, 30, 180])
@pytest.mark.parametrize("encoding", [None, "terrarium"])
def test_exactly_the_pixels_on_a_missing_tile_are_left_empty(heading, encoding):
    to_map = grids.square_to_map(LonLat(180, 60), 900, 400, heading)
    grid = grids.affine_grid(to_map, 400, 400)
    layout = lay_out(grid, zoom_for(grid, 256), 256)
    plain, gone = encoded(Image.new("RGB", (256, 256), (129, 0, 0))), layout.tiles[0]
    tiles = dict.fromkeys(layout.tiles[1:], plain)
    image, real = draw(grid, LayerTiles(layout, encoding, tiles, {}), DecodedTiles())
    wrong = empty = 0
    for pixel in ((column, row) for column in range(0, 400, 3) for row in range(0, 400, 3)):
        place = grids.position_of(to_map, pixel[0] + 0.5, pixel[1] + 0.5)
        is_missing = mercantile.tile(*place, gone.z)[:2] == gone[1:]
        value = image.getpixel(pixel)
        is_empty = math.isnan(value) if encoding else value[3] == 0
        assert is_empty == (real.getpixel(pixel) == 0)
        assert is_empty or (value == pytest.approx(256) if encoding else abs(value[0] - 129) <= 2)
        wrong, empty = wrong + (is_empty != is_missing), empty + is_empty
    assert wrong <= 2 < empty


@pytest.mark.parametrize(("bounds", "zoom"), [((-180, -80, 180, 80), 18), ((0, 0, 1e9, 1), 0)])
def test_an_absurd_picture_is_refused(bounds, zoom):
    with pytest.raises(Invalid):
        lay_out(grids.degree_grid(bounds, 2048, 2048), zoom, 256)
