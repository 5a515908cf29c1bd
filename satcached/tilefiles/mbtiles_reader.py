"""Single tiles from another tool's MBTiles file, without a scan."""

import contextlib
import sqlite3
from collections.abc import Iterator
from pathlib import Path

from satcached.geo.keys import flip
from satcached.geo.span import Span, grown
from satcached.geo.tile import MAX_ZOOM, Box, Tile
from satcached.tilefiles import bounds, database, mbtiles_index
from satcached.tilefiles.mbtiles import MbtilesSource
from satcached.tilefiles.mbtiles_index import ADDRESS

CACHE_KIB = 256
LOCK_WAIT_MS = 50
MAX_COLUMNS = 1024  # of a zoom, looked at one by one; of the rest, as many again are sampled
MAX_STEPS = 10_000_000  # of SQLite, for the survey at opening or for one listing
SAMPLES_PER_ZOOM = 3
FEW_TILES = 100

_STEPS_PER_CALL = 1000


class _TooSlow(sqlite3.OperationalError):
    """A query took more than its limit of steps."""


class MbtilesReader:
    """Raises sqlite3.Error; when it opens, also Invalid and OSError."""

    def __init__(self, path: Path) -> None:
        source = MbtilesSource(path)
        self.metadata, self.warnings = source.metadata, source.warnings
        self.tiles: int | None = None
        self._tables, self._has_data = source.tables, "length(tile_data) > 0"
        self._select = (
            f"SELECT CAST(tile_data AS BLOB) FROM {self._tables}"
            " WHERE zoom_level = ? AND tile_column = ? AND tile_row = ? AND length(tile_data) > 0"
        )
        self._is_tms = True
        with contextlib.ExitStack() as on_failure:
            self._db = on_failure.enter_context(contextlib.closing(database.connect(path)))
            # SQLite keeps up with a writer only through the log and its shared memory.
            self.is_live = [
                self._db.execute(f"PRAGMA {name}").fetchone()[0]
                for name in ("journal_mode", "locking_mode")
            ] == ["wal", "normal"]
            self._db.execute(f"PRAGMA cache_size = -{CACHE_KIB}")
            self._db.execute(f"PRAGMA busy_timeout = {LOCK_WAIT_MS}")
            self._db.execute("PRAGMA mmap_size = 0")
            first = self._db.execute(f"SELECT {ADDRESS} FROM {self._tables} LIMIT {FEW_TILES}")
            addresses = first.fetchall()
            if any(isinstance(n, str) and n[:1].isdecimal() for row in addresses for n in row):
                self._use_temporary_index("Its tile numbers are stored as text")
            elif len(addresses) == FEW_TILES and not self._has_index():
                self._use_temporary_index("It has no index on its tiles")
            self._describe(source)
            on_failure.pop_all()

    def read(self, tile: Tile) -> bytes | None:
        rows = self._db.execute(self._select, self._turned(tile)).fetchall()
        return rows[-1][0] if rows else None  # of duplicates, an import also keeps the last

    def keys_in(self, span: Span, limit: int) -> list[Tile]:
        stored = _flipped(span) if self._is_tms else span
        found: list[Tile] = []
        x = stored.x0
        with self._step_limit():
            while (
                len(found) < limit and (held := self._next_column(span.z, x, span.x1)) is not None
            ):
                rows = self._db.execute(
                    f"""SELECT DISTINCT tile_row FROM {self._tables}
                        WHERE zoom_level = ? AND tile_column = ? AND tile_row BETWEEN ? AND ?
                        AND {self._has_data} LIMIT ?""",
                    (span.z, held, stored.y0, stored.y1, limit - len(found)),
                )
                found += [self._turned(Tile(span.z, held, int(y))) for (y,) in rows]
                x = held + 1
        return found

    def close(self) -> None:
        self._db.close()

    def _turned(self, tile: Tile) -> Tile:
        """An XYZ address as the file has it, and the reverse."""
        return Tile(tile.z, tile.x, flip(tile.z, tile.y)) if self._is_tms else tile

    def _has_index(self) -> bool:
        plan = [row[3] for row in self._db.execute(f"EXPLAIN QUERY PLAN {self._select}", (0, 0, 0))]
        scans = any(step.startswith("SCAN") or "AUTOMATIC" in step for step in plan)
        return not scans and any(step.count("=?") >= 2 for step in plan)

    def _use_temporary_index(self, flaw: str) -> None:
        self._select, still_scans = mbtiles_index.build(self._db, self._tables)
        self._tables, self._has_data, self.is_live = mbtiles_index.TABLE, "1", False
        cost = (
            "each read searches the whole file"
            if still_scans
            else "all of it is read each time it opens"
        )
        self.warnings.append(f"{flaw}, so {cost}. `satcached import` avoids that.")

    def _describe(self, source: MbtilesSource) -> None:
        stated = bounds.stated_bounds(self.metadata)
        try:
            with self._step_limit():
                extents = [extent for z in range(MAX_ZOOM + 1) if (extent := self._extent(z))]
        except _TooSlow:
            self._describe_as_stated(stated)
            return
        if not extents:
            self.warnings.append("It holds no tile.")
            self.zooms, self.bounds, self.samples = (0, 0), Span(0, 0, 0, 0, 0).box, list[Tile]()
            return
        self._choose_row_order(source, extents[-1])
        extents = [_flipped(extent) for extent in extents] if self._is_tms else extents
        self.zooms = extents[0].z, extents[-1].z
        self.bounds = bounds.true_bounds(stated, extents)
        self.samples = [t for extent in extents for t in self.keys_in(extent, SAMPLES_PER_ZOOM)]

    def _describe_as_stated(self, stated: Box | None) -> None:
        self.warnings.append(
            f"Its bounds and row order are not checked, because it has no index on ({ADDRESS})."
        )
        self.bounds = stated or Span(0, 0, 0, 0, 0).box
        rows = self._db.execute(f"SELECT {ADDRESS} FROM {self._tables} LIMIT {FEW_TILES}")
        stored = [Tile(*row) for row in rows if all(isinstance(n, int) for n in row)]
        self.samples = [self._turned(tile) for tile in stored if tile.is_valid]
        zooms = [z for z in range(MAX_ZOOM + 1) if self._may_have_zoom(z)]
        self.zooms = min(zooms, default=0), max(zooms, default=0)

    def _may_have_zoom(self, z: int) -> bool:
        query = f"SELECT 1 FROM {self._tables} WHERE zoom_level = ? LIMIT 1"
        try:
            with self._step_limit(MAX_STEPS // 10):
                return bool(self._db.execute(query, (z,)).fetchall())
        except _TooSlow:
            low, high = self.metadata.get("minzoom", ""), self.metadata.get("maxzoom", "")
            return not (low.isdecimal() and high.isdecimal()) or int(low) <= z <= int(high)

    def _choose_row_order(self, source: MbtilesSource, finest: Span) -> None:
        stated = bounds.stated_bounds(self.metadata)
        as_tms, as_xyz = (
            bounds.fit_of(extent, stated) if stated else bounds.INSIDE
            for extent in (_flipped(finest), finest)
        )
        if as_xyz > as_tms and bounds.overrules(source, as_tms):
            self._is_tms = False
            self.warnings.append("Its rows are read as xyz, since only that fits its bounds.")
        elif finest.z and (as_xyz > as_tms or (as_xyz == as_tms and source.label == "xyz")):
            self.warnings.append(
                "Its rows are read as tms, the rule in MBTiles, but they may be xyz. "
                "If the map is mirrored, use `satcached import --scheme xyz` on it."
            )

    def _extent(self, z: int) -> Span | None:
        """With the file's own rows. It takes three index searches for each column."""
        last = (1 << z) - 1
        in_column = f"""SELECT tile_row FROM {self._tables} WHERE zoom_level = ?1
            AND tile_column = ?2 AND tile_row BETWEEN 0 AND ?3 AND {self._has_data}
            ORDER BY tile_row"""
        ends = f"SELECT ({in_column} LIMIT 1), ({in_column} DESC LIMIT 1)"
        east = self._next_column(z, 0, last, "DESC")
        extent, x, step, seen = None, 0, 1, 0
        while east is not None and (held := self._next_column(z, x, east)) is not None:
            for y in self._db.execute(ends, (z, held, last)).fetchone():
                extent = extent if y is None else grown(extent, Tile(z, held, int(y)))
            if held == east:
                break
            if (seen := seen + 1) == MAX_COLUMNS:
                step = (east - held) // MAX_COLUMNS + 1
            x = min(held + step, east)
        return extent

    def _next_column(self, z: int, west: int, east: int, order: str = "ASC") -> int | None:
        rows = self._db.execute(
            f"""SELECT tile_column FROM {self._tables} WHERE zoom_level = ?
                AND tile_column BETWEEN ? AND ? AND tile_column = CAST(tile_column AS INTEGER)
                ORDER BY tile_column {order} LIMIT 1""",
            (z, west, east),
        ).fetchall()
        return int(rows[0][0]) if rows else None

    @contextlib.contextmanager
    def _step_limit(self, steps: int = MAX_STEPS) -> Iterator[None]:
        """An index in another order finds one tile quickly, but makes a scan of a listing."""
        calls = iter(range(steps // _STEPS_PER_CALL))
        self._db.set_progress_handler(lambda: next(calls, None) is None, _STEPS_PER_CALL)
        try:
            yield
        except sqlite3.OperationalError as error:
            if error.sqlite_errorname != "SQLITE_INTERRUPT":
                raise
            raise _TooSlow(f"listing its tiles needs an index on ({ADDRESS})") from None
        finally:
            self._db.set_progress_handler(None, 0)


def _flipped(span: Span) -> Span:
    return span._replace(y0=flip(span.z, span.y1), y1=flip(span.z, span.y0))
