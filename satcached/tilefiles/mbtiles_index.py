"""A temporary index for an MBTiles file that has none that serves. The file is not written."""

from sqlite3 import Connection

from satcached.tilefiles import database

TABLE = "temp.places"
ADDRESS = "zoom_level, tile_column, tile_row"

_AT = "zoom_level = ?1 AND tile_column = ?2 AND tile_row = ?3"
# The tables of addresses and of data, and the column that joins them.
_SPLIT_LAYOUTS = (("map", "images", "tile_id"), ("tiles_shallow", "tiles_data", "tile_data_id"))


def build(db: Connection, tables: str) -> tuple[str, bool]:
    """Fills TABLE, on disk in SQLite's temporary folder, with about 20 bytes for each tile.

    Returns the query for a tile's data, and whether that query still has to search the file.
    """
    db.execute("PRAGMA temp_store = FILE")
    db.execute("PRAGMA temp.cache_size = -256")
    # INTEGER turns numbers that are stored as text into numbers.
    db.execute(
        f"""CREATE TABLE {TABLE} (zoom_level INTEGER, tile_column INTEGER, tile_row INTEGER, ref,
            PRIMARY KEY ({ADDRESS})) WITHOUT ROWID"""
    )
    holder, rows = _rows_with_rowids(db, tables)
    db.execute(
        f"""INSERT OR REPLACE INTO {TABLE} SELECT * FROM ({rows})
            WHERE zoom_level NOT NULL AND tile_column NOT NULL AND tile_row NOT NULL"""
    )
    db.execute("DROP TABLE IF EXISTS temp.ids")
    db.commit()
    ref = f"(SELECT ref FROM {TABLE} WHERE {_AT})"
    if holder:
        return f"SELECT CAST(tile_data AS BLOB) FROM main.{holder} WHERE rowid = {ref}", False
    at = "zoom_level + 0 = ?1 AND tile_column + 0 = ?2 AND tile_row + 0 = ?3"
    found = f"{ref} AND {at} AND length(tile_data) > 0"
    return f"SELECT CAST(tile_data AS BLOB) FROM {tables} WHERE {found}", True


def _rows_with_rowids(db: Connection, tables: str) -> tuple[str | None, str]:
    """The table that holds the data, if one is known, and a query for each address and rowid."""
    plain = {
        name
        for (name,) in db.execute(
            """SELECT lower(name) FROM main.sqlite_master
               WHERE type = 'table' AND sql NOT LIKE '%WITHOUT%ROWID%'"""
        )
    }
    if "tiles" in plain:
        return "tiles", f"SELECT {ADDRESS}, rowid FROM tiles WHERE length(tile_data) > 0"
    for places, data, link in _SPLIT_LAYOUTS:
        if data in plain and database.column_names(db, places) >= {link, *ADDRESS.split(", ")}:
            # SQLite's own automatic index for this join would copy every tile.
            db.execute(
                f"""CREATE TABLE temp.ids AS
                    SELECT {link}, rowid AS ref FROM {data} WHERE length(tile_data) > 0"""
            )
            db.execute(f"CREATE INDEX temp.ids_by_link ON ids ({link})")
            return data, f"SELECT {ADDRESS}, ref FROM {places} CROSS JOIN temp.ids USING ({link})"
    return None, f"SELECT {ADDRESS}, 1 FROM {tables} WHERE length(tile_data) > 0"
