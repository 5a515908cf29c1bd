"""What every format of tile file must do."""

import contextlib
import math
import shutil
import sqlite3
from pathlib import Path

import pytest

from satcached.base.errors import Invalid
from satcached.geo.keys import flip
from satcached.geo.span import Span
from satcached.geo.tile import Tile
from satcached.tilefiles import (
    WRITTEN_SUFFIXES,
    create_tile_file,
    open_indexed_file,
    open_tile_file,
)
from tests.support import tile_files, tiles

# No tile lies where another's mirror image would, so a wrong row order shows.
CONTENT = {Tile(*tile): tiles.jpeg(*tile) for tile in [(2, 1, 0), (3, 2, 0), (3, 2, 1), (3, 3, 1)]}
HALF_WORLD_M = math.pi * 6_378_137


def database(path, script, insert, rows):
    with contextlib.closing(sqlite3.connect(path)) as db, db:
        db.executescript(script)
        db.executemany(insert, rows)
    return path


def sqlitedb(path, content):
    rows = [(x, y, 17 - z, data) for (z, x, y), data in content.items()]
    table = "CREATE TABLE tiles (x, y, z, image)"
    return database(path, table, "INSERT INTO tiles VALUES (?, ?, ?, ?)", rows)


def geopackage(path, content):
    """Its table has the name and the columns of that of MBTiles, but its rows are XYZ."""
    script = f"""
        CREATE TABLE gpkg_contents AS SELECT 'tiles' table_name, 'tiles' data_type;
        CREATE TABLE gpkg_spatial_ref_sys AS
            SELECT 1 srs_id, 'EPSG' organization, 3857 organization_coordsys_id, '' srs_name;
        CREATE TABLE gpkg_tile_matrix_set AS
            SELECT 'tiles' table_name, 1 srs_id, {-HALF_WORLD_M} min_x, {HALF_WORLD_M} max_y;
        CREATE TABLE gpkg_tile_matrix AS
            SELECT 'tiles' table_name, z zoom_level, 256 tile_width, 256 tile_height,
                {HALF_WORLD_M} / (128 << z) pixel_x_size, {HALF_WORLD_M} / (128 << z) pixel_y_size,
                1 << z matrix_width, 1 << z matrix_height FROM (SELECT 2 z UNION SELECT 3);
        CREATE TABLE tiles (zoom_level, tile_column, tile_row, tile_data)"""
    rows = [(*tile, data) for tile, data in content.items()]
    return database(path, script, "INSERT INTO tiles VALUES (?, ?, ?, ?)", rows)


def zipped(path, content):
    return Path(shutil.make_archive(path, "zip", tile_files.folder(path, content, flipped=True)))


INDEXED = [tile_files.mbtiles, tile_files.pmtiles_file]
OTHERS = [geopackage, sqlitedb, zipped, tile_files.folder]


def all_bytes(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def scanned(file):
    is_tms = file.describe().row_order.scheme == "tms"
    return {(z, x, flip(z, y) if is_tms else y): data for z, x, y, data in file.scan()}


@pytest.mark.parametrize("make", INDEXED + OTHERS)
def test_scan_and_get_give_the_same_tiles_and_change_nothing(tmp_path, make):
    path = make(tmp_path / "a", CONTENT)
    before = all_bytes(tmp_path)
    with contextlib.closing(open_tile_file(path)) as file:
        assert scanned(file) == scanned(file) == CONTENT
        if make in INDEXED:
            assert {tile: file.get(tile) for tile in CONTENT} == CONTENT
            assert file.get(Tile(2, 1, 3)) is file.get(Tile(9, 0, 0)) is None
        assert not file.describe().warnings
    assert all_bytes(tmp_path) == before


@pytest.mark.parametrize("make", INDEXED + OTHERS[:-1])
def test_a_file_that_is_cut_off_is_refused(tmp_path, make):
    path = make(tmp_path / "a", CONTENT)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(Invalid, match="damaged"):
        tile_files.read(path)


@pytest.mark.parametrize("make", INDEXED)
def test_an_index_tells_what_the_file_holds(tmp_path, make):
    with contextlib.closing(open_indexed_file(make(tmp_path / "a", CONTENT))) as file:
        contents = file.survey(file.describe())
        assert contents.zooms == (2, 3)
        assert {tile.z for tile in contents.samples} == {2, 3}
        assert sorted(file.tiles_in(Span(3, 0, 7, 1, 7), 9)) == [(3, 2, 1), (3, 3, 1)]
        assert scanned(file) == CONTENT


@pytest.mark.parametrize("make", OTHERS)
def test_a_format_without_an_index_is_not_served_in_place(tmp_path, make):
    with pytest.raises(Invalid, match="satcached import"):
        open_indexed_file(make(tmp_path / "a", CONTENT))


@pytest.mark.parametrize("suffix", WRITTEN_SUFFIXES)
def test_what_is_written_is_read_back(tmp_path, suffix):
    metadata = tile_files.DESCRIBED | {"minzoom": "2", "maxzoom": "3", "name": "Bay"}
    with contextlib.closing(create_tile_file(tmp_path / "a", suffix, len(CONTENT))) as writer:
        rank_of = writer.rank_of or (lambda _: 0)
        rows = sorted((rank_of(tile), tile, data) for tile, data in CONTENT.items())
        for batch in (rows[:1], [], rows[1:]):
            writer.add(batch)
        writer.finish(metadata)
    with contextlib.closing(open_tile_file(tmp_path / "a")) as file:
        assert (scanned(file), file.describe().metadata["name"]) == (CONTENT, "Bay")
