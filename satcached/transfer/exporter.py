"""Writes one snapshot of the store, or of a part of it, as a clean file."""

import functools
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from sqlite3 import Connection

import msgspec

from satcached.base.errors import Invalid, NotFound
from satcached.geo.keys import ROW_MASK, flip, key_range, tile_of
from satcached.geo.span import Span
from satcached.geo.tile import Tile
from satcached.media import media
from satcached.store.tiles import metadata, tile_rows, tileset
from satcached.transfer.area import METADATA_NAME, ExportedArea
from satcached.transfer.draft import draft_of
from satcached.transfer.header import MAX_BATCH_TILES
from satcached.transfer.inventory import Theirs, compare, entry_of
from satcached.transfer.inventory_file import Entry
from satcached.transfer.read_ahead import BATCH_BYTES, read_ahead

SUFFIXES = (".mbtiles", ".pmtiles")
GEOTIFF_SUFFIXES = (".tif", ".tiff")

_Ranked = tuple[int, Tile, bytes]


class Export:
    """`db` must be in a read transaction, which is what makes the snapshot."""

    def __init__(self, db: Connection, spans: list[Span]) -> None:
        self.written = self.corrupt = self.bytes = 0
        self._db = db
        db.execute("CREATE TEMP TABLE chosen (key INTEGER PRIMARY KEY)")  # on disk, not in memory
        for span in spans:
            db.execute(
                f"""INSERT OR IGNORE INTO chosen SELECT key FROM ledger
                    WHERE key BETWEEN ? AND ? AND key & {ROW_MASK} BETWEEN ? AND ?""",
                (*key_range(span), span.y0, span.y1),
            )
        self.total: int = db.execute("SELECT count(*) FROM chosen").fetchone()[0]

    def leave_out(self, listed: Iterable[Entry]) -> Counter[Theirs]:
        """Drops the tiles that another store has already, or has in a newer copy."""
        found: Counter[Theirs] = Counter()
        for theirs in listed:
            if not self._db.execute("SELECT 1 FROM chosen WHERE key = ?", (theirs.key,)).fetchall():
                continue
            ours = entry_of(self._db, theirs.key)
            verdict = compare(ours, theirs) if ours else Theirs.UNCOMPARED
            found[verdict] += 1
            if verdict in (Theirs.SAME, Theirs.NEWER, Theirs.UNCOMPARED):
                self._db.execute("DELETE FROM chosen WHERE key = ?", (theirs.key,))
                self.total -= 1
        return found

    def write(self, path: Path, area: ExportedArea | None, on_tiles: Callable[[int], None]) -> None:
        """The file appears whole or not at all, and is on its medium when this returns."""
        describe = functools.partial(self._metadata, area)
        if path.suffix.lower() not in SUFFIXES:
            raise Invalid(f"{path}: the name must end in {' or '.join(SUFFIXES)}, or in .tif.")
        with draft_of(path) as draft:
            if path.suffix.lower() == ".mbtiles":
                from satcached.tilefiles import mbtiles

                with read_ahead(self._batches("key", on_tiles)) as batches:
                    rows = (
                        (z, x, flip(z, y), data)
                        for batch in batches
                        for _, (z, x, y), data in batch
                    )
                    mbtiles.write(draft, rows, describe)
            else:
                from pmtiles.tile import zxy_to_tileid

                from satcached.tilefiles import pmtiles_writer

                self._db.create_function("id_of", 1, lambda key: zxy_to_tileid(*tile_of(key)))
                with read_ahead(self._batches("id_of(key)", on_tiles)) as batches:
                    found = ((tile_id, data) for batch in batches for tile_id, _, data in batch)
                    pmtiles_writer.write(draft, found, self.total, describe)

    def _batches(self, rank: str, on_tiles: Callable[[int], None]) -> Iterator[list[_Ranked]]:
        """The whole tiles, in the order of the SQL expression `rank`."""
        batch: list[_Ranked] = []
        size = 0
        for place, key in self._db.execute(f"SELECT {rank}, key FROM chosen ORDER BY 1"):
            try:
                row = tile_rows.read(self._db, key)
            except tile_rows.ChecksumError:
                row = None
            if row is None:
                self.corrupt += 1
                self._db.execute("DELETE FROM chosen WHERE key = ?", (key,))  # not the centre, then
                continue
            is_zlib = row.media is media.ZLIB_VECTOR
            batch.append(
                (place, tile_of(key), media.without_zlib(row.data) if is_zlib else row.data)
            )
            size += len(row.data)
            if size >= BATCH_BYTES or len(batch) == MAX_BATCH_TILES:
                yield self._counted(batch, size, on_tiles)
                batch, size = [], 0
        yield self._counted(batch, size, on_tiles)

    def _counted(
        self, batch: list[_Ranked], size: int, on_tiles: Callable[[int], None]
    ) -> list[_Ranked]:
        self.written, self.bytes = self.written + len(batch), self.bytes + size
        on_tiles(len(batch))
        return batch

    def _metadata(self, area: ExportedArea | None) -> dict[str, str]:
        if not self.written:
            raise NotFound("No stored tile matches, so there is nothing to export.")
        held = tileset.load(self._db)
        mark = {tileset.METADATA_NAME: held.name} if held else {}
        if area:
            area = msgspec.structs.replace(area, missing=area.missing + self.corrupt)
            mark[METADATA_NAME] = msgspec.json.encode(area).decode()
            mark |= {"name": area.name} if area.name else {}
        rows = self._db.execute(
            f"""SELECT key >> 48, min(key) >> 24 & {ROW_MASK}, max(key) >> 24 & {ROW_MASK},
                min(key & {ROW_MASK}), max(key & {ROW_MASK}) FROM chosen GROUP BY 1 ORDER BY 1"""
        )
        extent = metadata.describe_extent(self._db, "chosen", [Span(*row) for row in rows])
        return metadata.read(self._db) | extent | mark
