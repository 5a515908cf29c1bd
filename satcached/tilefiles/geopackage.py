"""The tiles of an OGC GeoPackage, if they lie on the Web Mercator grid."""

import math
from collections.abc import Iterator
from pathlib import Path
from sqlite3 import Connection

from satcached.base.errors import Invalid
from satcached.geo.tile import Tile
from satcached.tilefiles import database
from satcached.tilefiles.tile_file import (
    WEB_MERCATOR_CODES,
    FileDescription,
    RawTile,
    RowOrder,
    TileFile,
    other_grid,
)

WORLD_M = 2 * math.pi * 6_378_137
TOLERANCE_TILES = 1 / 256
_REMEDY = "convert it with `gdal_translate -of GPKG -co TILING_SCHEME=GoogleMapsCompatible`"


class GeoPackageFile(TileFile):
    """One table of a GeoPackage. It numbers its own levels, and counts from its own corner."""

    def __init__(self, path: Path, table: str | None) -> None:
        self._path = path
        with database.opened(path) as db:
            table = _choose_table(db, table)
            self._quoted = '"' + table.replace('"', '""') + '"'
            _refuse_other_projection(db, table)
            levels = db.execute(f"SELECT DISTINCT zoom_level FROM {self._quoted}").fetchall()
            self._corners = {level: _corner(db, table, level) for (level,) in levels}

    def describe(self) -> FileDescription:
        return FileDescription(RowOrder("xyz", "GeoPackage rows always do", "always"), {})

    def scan(self) -> Iterator[RawTile]:
        with database.opened(self._path) as db:
            for level, column, row, data in db.execute(
                "SELECT zoom_level, tile_column, tile_row, CAST(tile_data AS BLOB)"
                f" FROM {self._quoted}"
            ):
                corner = self._corners.get(level)
                if corner and isinstance(column, int) and isinstance(row, int):
                    yield corner.z, corner.x + column, corner.y + row, data
                else:
                    yield None, None, None, None


def _choose_table(db: Connection, wanted: str | None) -> str:
    rows = db.execute("SELECT table_name FROM gpkg_contents WHERE data_type = 'tiles' ORDER BY 1")
    tables = [str(name) for (name,) in rows]
    if not tables:
        raise Invalid("a GeoPackage with no table of map tiles")
    if wanted in tables or (wanted is None and len(tables) == 1):
        return wanted or tables[0]
    raise Invalid(f"choose one of its tables of tiles with --table: {', '.join(tables[:20])}")


def _refuse_other_projection(db: Connection, table: str) -> None:
    found = db.execute(
        """SELECT organization, organization_coordsys_id, srs_name FROM gpkg_tile_matrix_set
           JOIN gpkg_spatial_ref_sys USING (srs_id) WHERE lower(table_name) = lower(?)""",
        (table,),
    ).fetchone()
    if found is None:
        raise other_grid("it names no projection", _REMEDY)
    if str(found[1]) not in WEB_MERCATOR_CODES:
        raise other_grid(f"its projection is {found[0]}:{found[1]}, {found[2]}"[:200], _REMEDY)


def _corner(db: Connection, table: str, level: object) -> Tile | None:
    """The XYZ tile that is the level's column 0, row 0. None if the level is not described."""
    found = db.execute(
        """SELECT min_x, max_y, tile_width * pixel_x_size, tile_height * pixel_y_size,
           matrix_width, matrix_height FROM gpkg_tile_matrix JOIN gpkg_tile_matrix_set
           USING (table_name) WHERE lower(table_name) = lower(?) AND zoom_level = ?""",
        (table, level),
    ).fetchone()
    if found is None:
        return None
    try:
        west_m, north_m, width_m, height_m, columns, rows = map(float, found)
        z = round(math.log2(WORLD_M / width_m))
        side_m = WORLD_M / 2**z
        x, y = (west_m + WORLD_M / 2) / side_m, (WORLD_M / 2 - north_m) / side_m
        errors = (
            x - round(x),
            y - round(y),
            (width_m / side_m - 1) * columns,
            (height_m / side_m - 1) * rows,
        )
    except (ArithmeticError, TypeError, ValueError):
        raise Invalid(f"a damaged GeoPackage (level {level} has no true size)") from None
    if max(map(abs, errors)) > TOLERANCE_TILES:
        raise other_grid(f"level {level} has a tile size or a corner of its own", _REMEDY)
    return Tile(z, round(x), round(y))
