"""Each kind of file is read into the right place, or refused."""

import contextlib
import json
import shutil
import sqlite3
import subprocess
import sys
import zipfile
from pathlib import Path

import mercantile
import pytest
from pmtiles import convert

from satcached.base.errors import Invalid
from tests.support import tiles
from tests.support.mutation import mutants
from tests.support.namespaces import unshare
from tests.support.programs import run
from tests.support.tile_files import GOOD, folder, mbtiles, read

CORNWALL = (-5.5, 50.15, -5.3, 50.3)
PLACES = {(t.z, t.x, t.y) for t in mercantile.tiles(*CORNWALL, [10, 11])}
CHART = {tile: tiles.jpeg(*tile) for tile in PLACES}
BOUNDS, WORLD = ",".join(map(str, CORNWALL)), "-180,-85,180,85"


@pytest.fixture(scope="module")
def picture(tmp_path_factory):
    path, (west, south, east, north) = tmp_path_factory.mktemp("gdal") / "chart.tif", CORNWALL
    place = ("-a_srs", "EPSG:4326", "-a_ullr", west, north, east, south)
    run("gdal_create", "-outsize", 400, 400, "-bands", 3, "-burn", 90, *place, path)
    return path


def gdal2tiles(picture, path, *options):
    run("gdal2tiles.py", "-q", *options, picture, path)
    return path


def described(path, content=CHART, *, flipped=False, **metadata):
    (folder(path, content, flipped=flipped) / "tilemapresource.xml").unlink(missing_ok=True)
    (path / "metadata.json").write_text(json.dumps(metadata))
    return path


def test_gdal2tiles_folders_land_where_the_picture_is(picture, tmp_path):
    tms = gdal2tiles(picture, tmp_path / "tms", "-z", "10-11")
    xyz = gdal2tiles(picture, tmp_path / "xyz", "-z", "10-11", "--xyz")
    assert set(read(tms)) == set(read(xyz)) == PLACES
    shutil.copy(tms / "tilemapresource.xml", xyz)
    with pytest.raises(Invalid, match="--scheme"):
        read(xyz)
    for name in ("tilemapresource.xml", "leaflet.html"):  # another file still tells
        (tms / name).unlink()
        assert set(read(tms)) == PLACES


@pytest.mark.parametrize("options", ["geodetic", "raster", "geodetic --xyz", "raster --xyz"])
def test_gdal2tiles_folders_on_other_grids_are_refused(picture, tmp_path, options):
    with pytest.raises(Invalid, match="not on the Web Mercator grid"):
        read(gdal2tiles(picture, tmp_path / "out", "-p", *options.split()), "tms")


@pytest.mark.parametrize("bounds", [BOUNDS, WORLD])
def test_what_pmtiles_convert_writes_is_not_mirrored(tmp_path, bounds):
    stated = {"scheme": "tms", "bounds": bounds, "format": "jpeg", "minzoom": 10, "maxzoom": 11}
    stated["center"] = "-5.4,50.2,10"  # the converter of pmtiles 3.5 needs it
    convert.mbtiles_to_pmtiles(mbtiles(tmp_path / "m", CHART, **stated), tmp_path / "p", None)
    convert.pmtiles_to_dir(tmp_path / "p", tmp_path / "folder")
    assert read(tmp_path / "p") == read(tmp_path / "folder") == CHART


def test_the_stated_bounds_settle_the_row_order(tmp_path):
    assert read(mbtiles(tmp_path / "m", CHART, scheme="xyz", bounds=BOUNDS)) == CHART
    assert read(described(tmp_path / "tms", flipped=True, bounds=CORNWALL)) == CHART


def test_metadata_is_read_as_windows_saves_it(tmp_path):
    path = described(tmp_path / "tms", flipped=True)
    (path / "metadata.json").unlink()
    (path / "METADATA.JSON").write_text(f'{{"name": "Hå", "bounds": "{BOUNDS}"}}', "cp1252")
    assert read(path) == CHART


@pytest.mark.parametrize(
    ("flipped", "metadata"),
    [
        (True, {"scheme": "xyz"}),
        (True, {"scheme": "XYZ", "bounds": WORLD}),
        (False, {"scheme": "xyz"}),
        (False, {"scheme": "tms", "bounds": BOUNDS}),
    ],
)
def test_conflicting_evidence_asks_for_the_scheme(tmp_path, flipped, metadata):
    path, right = (
        mbtiles(tmp_path / "m", CHART, flipped=flipped, **metadata),
        ["xyz", "tms"][flipped],
    )
    with pytest.raises(Invalid, match=rf"--scheme {right} for 50\.0642N to"):
        read(path)
    assert read(path, right) == CHART


def test_a_zyx_folder_is_read_by_a_flag(tmp_path):
    swapped = {(z, y, x): data for (z, x, y), data in CHART.items()}
    path = described(tmp_path / "zyx", swapped, bounds=BOUNDS)
    with pytest.raises(Invalid, match="--order"):
        read(path)
    assert read(path, rows_first=True) == CHART


def test_metadata_that_names_another_grid_is_believed(tmp_path):
    for path in (
        mbtiles(tmp_path / "m", profile="geodetic"),
        described(tmp_path / "f", crs="EPSG:27700"),
    ):
        with pytest.raises(Invalid, match="not on the Web Mercator grid"):
            read(path)


@pytest.mark.parametrize("inside", [".", "Chart", "2024", "maps/7"])
def test_tiles_are_found_inside_folders_and_zips(tmp_path, inside):
    folder(tmp_path / "top" / inside, CHART, flipped=True)
    archive = shutil.make_archive(tmp_path / "a", "zip", tmp_path / "top")
    with zipfile.ZipFile(archive, "a") as more:
        more.writestr("__MACOSX/10/496/677.jpg", b"resource fork")
    assert read(tmp_path / "top") == read(Path(archive)) == CHART


def test_two_sets_or_none_or_a_damaged_zip_are_refused(tmp_path):
    for name in ("day", "night"):
        folder(tmp_path / "top" / name)
    with pytest.raises(Invalid, match=r"2 sets of tiles \(day, night\)"):
        read(tmp_path / "top")
    with pytest.raises(Invalid, match="no z/x/y folders"):
        read(tmp_path / "top/day/2")
    archive = Path(shutil.make_archive(tmp_path / "a", "zip", tmp_path / "top/day"))
    for data in mutants(archive.read_bytes(), 150):
        archive.write_bytes(data)
        with contextlib.suppress(Invalid):
            assert set(read(archive).values()) <= set(GOOD.values())


def test_geopackage_tiles_land_where_the_picture_is(picture, tmp_path):
    path = tmp_path / "a.gpkg"
    google = ("-co", "TILING_SCHEME=GoogleMapsCompatible", "-co", "ZOOM_LEVEL=11")
    run("gdal_translate", *google, "-co", "RASTER_TABLE=tiles", picture, path)
    expected = {tile for tile in PLACES if tile[0] == 11}
    assert set(read(path)) == expected
    # A grid of its own, whose one level is 0, but whose tiles are those of the world's zoom 11.
    left, _, _, top = mercantile.xy_bounds(992, 691, 11)
    _, bottom, right, _ = mercantile.xy_bounds(993, 693, 11)
    own = ("-a_srs", "EPSG:3857", "-a_ullr", left, top, right, bottom, "-outsize", 512, 768)
    more = ("-co", "APPEND_SUBDATASET=YES", "-co", "RASTER_TABLE=own")
    run("gdal_translate", *own, *more, picture, path)
    with pytest.raises(Invalid, match="--table: own, tiles"):
        read(path)
    assert set(read(path, table="own")) == expected


@pytest.mark.parametrize(
    ("options", "cause"),
    [((), "EPSG:4326"), (("-a_srs", "EPSG:3857"), "a tile size or a corner of its own")],
)
def test_a_geopackage_on_another_grid_is_refused(picture, tmp_path, options, cause):
    run("gdal_translate", *options, picture, tmp_path / "a.gpkg")
    with pytest.raises(Invalid, match=cause):
        read(tmp_path / "a.gpkg")


def sqlitedb(path, is_inverted, info):
    rows = [(x, y, 17 - z if is_inverted else z, data) for (z, x, y), data in CHART.items()]
    with contextlib.closing(sqlite3.connect(path)) as db, db:
        db.execute("CREATE TABLE tiles (x int, y int, z int, s int, image blob)")
        db.executemany("INSERT INTO tiles VALUES (?, ?, ?, 0, ?)", rows)
        db.execute(f"CREATE TABLE info AS SELECT {info}")
    return path


@pytest.mark.parametrize("is_inverted", [True, False])
@pytest.mark.parametrize(
    "info", ["5 minzoom", "'BigPlanet' tilenumbering", "'simple' tilenumbering, 1 inverted_y"]
)
def test_sqlitedb_zooms_are_read_as_the_tiles_fit(tmp_path, is_inverted, info):
    assert read(sqlitedb(tmp_path / "a", is_inverted, info)) == CHART


def test_an_ellipsoidal_sqlitedb_is_refused(tmp_path):
    with pytest.raises(Invalid, match="ellipsoid"):
        read(sqlitedb(tmp_path / "a", True, "1 ellipsoid"))


@pytest.fixture
def logged(tmp_path):
    """A file whose last tile is only in its log, while the writer still has it open."""
    path = mbtiles(tmp_path / "live")
    with contextlib.closing(sqlite3.connect(path, isolation_level=None)) as db:
        db.execute("INSERT INTO tiles VALUES (0, 0, 0, ?)", (tiles.jpeg(),))
        (tmp_path / "copy").mkdir()
        run("cp", path, f"{path}-wal", tmp_path / "copy")
        yield path, tmp_path / "copy/live"


def test_a_source_with_a_log_is_read_whole_and_left_as_it_was(logged):
    live, copy = logged
    before = {file: file.read_bytes() for file in copy.parent.iterdir()}
    assert read(live) == read(copy) == GOOD | {(0, 0, 0): tiles.jpeg()}
    assert {file: file.read_bytes() for file in copy.parent.iterdir()} == before


def test_a_log_on_read_only_media_is_read_too(logged):
    copy = logged[1]
    script = 'mount --bind -o ro "$1" "$1" && "$2" -c "$3"'
    count = (
        f"from tests.support.tile_files import *; from pathlib import *; print(len(read({copy!r})))"
    )
    command = [*unshare("--mount"), "sh", "-c", script, "sh", copy.parent, sys.executable, count]
    assert subprocess.run(command, stdout=subprocess.PIPE).stdout == b"9\n"
