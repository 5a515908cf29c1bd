import io

import numpy as np
import pytest
from PIL import Image

from satcached.media.tile_data import TileData
from satcached.render.decoded import DecodedTiles
from satcached.render.height_encoding import why_not_heights
from tests.support.heights import height_tile

SLOPE = np.tile(np.arange(256), (256, 1))
LAKE = height_tile(np.full((256, 256), 128.5))  # every pixel is 128, 128, 128
EMPTY = [height_tile(np.full((256, 256), mark)) for mark in (np.nan, -9999)]


def grey(mode):
    buffer, picture = io.BytesIO(), Image.fromarray((120 + SLOPE // 16).astype(np.uint8))
    picture.convert(mode).save(buffer, "PNG")
    return buffer.getvalue()


@pytest.mark.parametrize("mode", ["L", "LA", "P", "RGB", "RGBA", "I;16"])
def test_a_grey_picture_is_no_heights(mode):
    assert "grey" in why_not_heights([*EMPTY, grey(mode)], "terrarium")
    assert DecodedTiles().get(TileData.checked(grey(mode)), 256, "terrarium") is None


def test_real_ground_passes_with_a_grey_lake_and_no_data():
    assert why_not_heights([LAKE, *EMPTY * 2, height_tile(SLOPE), b"damaged"], "terrarium") is None
    assert DecodedTiles().get(TileData.checked(LAKE), 256, "terrarium").getpixel((0, 0)) == 128.5


def test_another_encoding_and_a_lossy_format_are_named():
    assert "not in the mapbox encoding" in why_not_heights([height_tile(SLOPE)], "mapbox")
    assert "lossy" in why_not_heights([height_tile(SLOPE, kind="JPEG")], "terrarium")
