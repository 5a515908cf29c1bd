"""MBTiles, in the layouts that tools write."""

import contextlib
import itertools
import sqlite3
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from satcached.base.errors import Invalid
from satcached.tilefiles import database
from satcached.tilefiles.source import RawTile, RowOrder, TileSource

APPLICATION_ID = 0x4D504258
ROWS_A_STATEMENT = 16  # each statement competes with the reading thread for the GIL

# The tables that each layout needs, and how it joins them. Some tools leave out the view.
_LAYOUTS = {
    ("tiles",): "tiles",
    ("map", "images"): "map LEFT JOIN images USING (tile_id)",
    ("tiles_shallow", "tiles_data"): "tiles_shallow LEFT JOIN tiles_data USING (tile_data_id)",
}


class MbtilesSource(TileSource):
    def __init__(self, path: Path) -> None:
        super().__init__(RowOrder("tms", "that is the rule in MBTiles", "stated"))
        self._path = path
        with database.opened(path) as db:
            names = database.table_names(db)
            with contextlib.suppress(sqlite3.DatabaseError):  # only the tiles matter
                rows = db.execute(
                    "SELECT name, CAST(value AS TEXT) FROM metadata WHERE value NOT NULL"
                )
                self.metadata = {str(name): value for name, value in rows}
        self.tables = next((join for need, join in _LAYOUTS.items() if names >= set(need)), "")
        if not self.tables:
            raise Invalid("an SQLite file, but not MBTiles: it has no `tiles` table")
        self.label = self.metadata.get("scheme", "").strip().lower()

    def tiles(self) -> Iterator[RawTile]:
        with database.opened(self._path) as db:
            yield from db.execute(
                "SELECT zoom_level, tile_column, tile_row, CAST(tile_data AS BLOB)"
                f" FROM {self.tables}"
            )


def write(
    path: Path,
    rows: Iterable[tuple[int, int, int, bytes]],
    metadata: Callable[[], dict[str, str]],
) -> None:
    """Takes TMS rows. It never uses WAL mode, which does not open on read-only media."""
    with contextlib.closing(sqlite3.connect(path)) as db, db:
        db.executescript(
            f"""PRAGMA journal_mode = OFF;
            PRAGMA application_id = {APPLICATION_ID};
            CREATE TABLE metadata (name TEXT, value TEXT);
            CREATE TABLE tiles (
                zoom_level INTEGER, tile_column INTEGER, tile_row INTEGER, tile_data BLOB
            );
            CREATE UNIQUE INDEX tile_index ON tiles (zoom_level, tile_column, tile_row);"""
        )
        values = itertools.chain.from_iterable(rows)
        while group := tuple(itertools.islice(values, 4 * ROWS_A_STATEMENT)):
            marks = ", ".join(["(?, ?, ?, ?)"] * (len(group) // 4))
            db.execute(f"INSERT INTO tiles VALUES {marks}", group)
        db.executemany("INSERT INTO metadata VALUES (?, ?)", metadata().items())
