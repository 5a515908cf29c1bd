import contextlib
import sqlite3
import zipfile

import pytest

from satcached.base.errors import Invalid
from satcached.shapes.reading import read_shapes
from satcached.tilefiles import open_indexed_file, open_tile_file


def database(columns):
    def write(path):
        with contextlib.closing(sqlite3.connect(path)) as db:
            db.execute(f"CREATE TABLE Tiles ({columns})")

    return write


def package(member):
    def write(path):
        with zipfile.ZipFile(path, "w") as zipped:
            zipped.writestr(member, bytes(64))

    return write


@pytest.mark.parametrize(
    "use", [open_tile_file, open_indexed_file, lambda path: read_shapes(path.read_bytes(), 10**6)]
)
@pytest.mark.parametrize(
    ("write", "kind"),
    [
        (database("id, url_template, pixel_ratio, z, x, y, data"), "MapLibre or Mapbox"),
        (database("tileID, hash, format, tile, size, type, date"), "QGroundControl"),
        (database("key, provider, tile"), "osmdroid"),
        (package("v101/Map/_alllayers/L00/R0000C0000.bundle"), "ArcGIS"),
        (package("p12/tile/L00/R0000C0000.bundle"), "ArcGIS"),
        (lambda path: path.write_bytes(b"mapsforge binary OSM" + bytes(200)), "Mapsforge"),
    ],
)
def test_an_offline_pack_is_named(tmp_path, write, kind, use):
    write(tmp_path / "pack")
    with pytest.raises(Invalid, match=kind):
        use(tmp_path / "pack")


def test_an_unknown_table_of_tiles_is_not_called_damaged(tmp_path):
    database("level, picture")(tmp_path / "pack")
    with pytest.raises(Invalid, match="not MBTiles: `tiles` has no zoom_level"):
        open_tile_file(tmp_path / "pack")
