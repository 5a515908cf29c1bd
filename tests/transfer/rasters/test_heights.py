"""Heights are resampled as numbers, and stored without loss."""

import numpy as np
import pytest
import rasterio.shutil
from rasterio.transform import from_origin
from rasterio.warp import transform

from satcached.base.errors import Invalid, NeedsReplace
from satcached.geo.tile import EQUATOR_M
from satcached.transfer.target_layer import TargetLayer
from tests.support import rasters
from tests.support.rasters import NORTH, RED, UTM, WEST, colour_at, imported, metres, plain, write


def slope(east, south):
    return 200 + 0.9 * east - 0.3 * south  # across 256 m, where the red of Terrarium steps


@pytest.mark.parametrize(("encoding", "step"), [("terrarium", 1 / 256), ("mapbox", 0.1)])
def test_a_slope_is_within_the_encodings_step_in_each_zoom(tmp_path, encoding, step):
    south, east = (np.indices((120, 120)) + 0.5) * 10
    file = write(tmp_path / "a", np.array([slope(east, south)], "float32"), pixel=10)
    _, tiles = imported(file, encoding=encoding)
    for z in (14, 13, 11):
        whole, (left, top) = rasters.stitched(tiles, z)
        rows, columns = np.nonzero(whole[..., 3])
        size = EQUATOR_M / (256 << z)
        xs, ys = (
            (left + columns + 0.5) * size - EQUATOR_M / 2,
            EQUATOR_M / 2 - (top + rows + 0.5) * size,
        )
        xs, ys = np.array(transform("EPSG:3857", UTM, xs, ys))
        inner = np.maximum(abs(xs - WEST - 600), abs(NORTH - ys - 600)) < 540
        errors = metres(whole[rows, columns], encoding) - slope(xs - WEST, NORTH - ys)
        assert abs(errors[inner]).max() < step


@pytest.mark.parametrize("void", [-32768, -9999, np.nan, -3.4e38, 55])
def test_a_void_is_unknown_and_does_not_pull_its_neighbours(tmp_path, void):
    bands = plain([100], dtype="float32")
    bands[0, 40:80, 40:80] = void
    _, tiles = imported(write(tmp_path / "a", bands, nodata=55), encoding="terrarium")
    assert np.isnan(metres(colour_at(tiles, 60, 60)))
    found = np.concatenate([metres(rasters.rgba(data)) for data in tiles.values()])
    assert (np.nanmin(found), np.nanmax(found)) == (100, 100)


@pytest.mark.parametrize(
    ("tags", "unit", "expected"),
    [
        ({"units": ["ft"]}, None, 304.8),
        ({"units": ["US survey foot"], "scales": [2.0], "offsets": [-1000.0]}, None, 304.8006),
        ({"scales": [0.1], "offsets": [-130.0]}, None, -30),
        ({"crs": "EPSG:32632+6360"}, None, 304.8006),
        ({}, "ft", 304.8),
    ],
)
def test_units_and_scale_are_obeyed(tmp_path, tags, unit, expected):
    def change(file):
        for name, value in tags.items():
            setattr(file, name, value)

    file = write(tmp_path / "a", plain([1000], dtype="int16"), change=change)
    _, tiles = imported(file, encoding="terrarium", unit=unit)
    assert metres(colour_at(tiles, 60, 60)) == pytest.approx(expected, abs=1 / 256)


@pytest.mark.parametrize("name", ["n44e010.hgt", "e010/n44.dt0"])
def test_srtm_and_dted_make_an_empty_layer_one_of_heights(tmp_path, name):
    (tmp_path / "in/e010").mkdir(parents=True)
    if name.endswith("hgt"):
        np.full((1201, 1201), 700, ">i2").tofile(tmp_path / "in" / name)
    else:
        place = from_origin(10 - 1 / 240, 45 + 1 / 240, 1 / 120, 1 / 120)
        file = write(tmp_path / "a", plain([700], 121, "int16"), crs="EPSG:4326", transform=place)
        rasterio.shutil.copy(file, tmp_path / "in" / name, driver="DTED")
    empty = TargetLayer(tileset=None, is_empty=True, has_source=False)
    scan, tiles = imported(tmp_path / "in", layer=empty, zooms=(7, 8))
    assert scan.header.kind.encoding == "terrarium"
    assert scan.box == pytest.approx((10, 44, 11, 45), abs=0.005)
    assert metres(colour_at(tiles, 0, 50_000)) == 700


def test_heights_and_pictures_are_not_taken_for_each_other(tmp_path):
    heights = write(tmp_path / "a.tif", plain([100], dtype="float32"))
    with pytest.raises(NeedsReplace, match="seems to hold heights"):
        imported(heights)
    with pytest.raises(Invalid, match="it is a picture"):
        imported(write(tmp_path / "b.tif", plain(RED)), encoding="terrarium")
    with pytest.raises(Invalid, match="mixes pictures and heights"):
        imported(tmp_path)


@pytest.mark.parametrize(
    ("value", "options", "cause"),
    [
        (20_000, {}, "not heights that any ground has"),
        (100, {"crs": "EPSG:2263"}, "does not name the unit"),
        (100, {"change": lambda file: file.set_band_unit(1, "K")}, "no known length"),
    ],
)
def test_doubtful_heights_are_refused(tmp_path, value, options, cause):
    with pytest.raises(Invalid, match=cause):
        imported(write(tmp_path / "a", plain([value], dtype="int16"), **options), encoding="mapbox")
