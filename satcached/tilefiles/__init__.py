"""Sets of tiles in other tools' files. Reading never changes one."""

from pathlib import Path

from satcached.base.errors import Invalid
from satcached.tilefiles.source import WEB_MERCATOR_CODES, TileSource, other_grid

SQLITE_MAGIC = b"SQLite format 3\0"
ZIP_MAGIC = b"PK"


def open_tiles(path: Path, *, rows_first: bool = False, table: str | None = None) -> TileSource:
    """Tells the kind by the contents. Raises Invalid.

    `rows_first` is for a z/y/x folder, and `table` chooses among those of a GeoPackage.
    """
    from satcached.tilefiles.folder import FolderSource
    from satcached.tilefiles.geopackage import GeoPackageSource

    source = _open(path, rows_first, table)
    if rows_first and not isinstance(source, FolderSource):
        raise Invalid("--order is only for a folder, or a zip of one")
    if table and not isinstance(source, GeoPackageSource):
        raise Invalid("--table is only for a GeoPackage")
    refuse_other_grid(source.metadata)
    return source


def _open(path: Path, rows_first: bool, table: str | None) -> TileSource:
    from satcached.tilefiles.folder import FolderSource
    from satcached.tilefiles.trees import DiskTree, ZipTree

    if path.is_dir():
        return FolderSource(DiskTree(path), rows_first)
    with path.open("rb") as file:
        magic = file.read(len(SQLITE_MAGIC))
    if magic == SQLITE_MAGIC:
        return _open_database(path, table)
    if magic.startswith(ZIP_MAGIC):
        return FolderSource(ZipTree(path), rows_first)
    if magic.startswith(b"PM"):
        from satcached.tilefiles.pmtiles import PmtilesFile

        return PmtilesFile(path)
    raise Invalid(
        "not an MBTiles file, nor PMTiles, a GeoPackage, a .sqlitedb, a z/x/y folder or its zip"
    )


def _open_database(path: Path, table: str | None) -> TileSource:
    from satcached.tilefiles import database, geopackage, mbtiles, sqlitedb

    with database.opened(path) as db:
        names, columns = database.table_names(db), database.column_names(db, "tiles")
    if "gpkg_contents" in names:
        return geopackage.GeoPackageSource(path, table)
    if columns >= {"x", "y", "z", "image"}:
        return sqlitedb.SqlitedbSource(path)
    return mbtiles.MbtilesSource(path)


def refuse_other_grid(metadata: dict[str, str]) -> None:
    """MapTiler, among others, names its grid in the metadata."""
    if (profile := metadata.get("profile", "").lower()).endswith(("geodetic", "raster")):
        raise other_grid(f"its metadata says profile={profile[:40]}")
    authority, _, code = metadata.get("crs", "").upper().partition(":")
    if authority == "EPSG" and code.strip(": ") not in WEB_MERCATOR_CODES:
        raise other_grid(f"its metadata says crs=EPSG:{code[:40]}")
