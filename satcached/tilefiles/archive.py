"""Another tool's MBTiles or PMTiles file, read in place and never written."""

import contextlib
import sqlite3
import threading
import zlib
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple, Protocol

from satcached.base.errors import BadTile, Invalid, StoreError
from satcached.geo.span import Span
from satcached.geo.tile import MAX_ZOOM, Box, Tile
from satcached.media import media
from satcached.tilefiles import database, pixels, refuse_other_grid

_DAMAGE = (sqlite3.Error, BadTile, EOFError, ValueError, IndexError, OverflowError, zlib.error)


class ArchiveChanged(StoreError):
    """The file was replaced or written to. Opening it again gives its new contents."""


class TileArchive(Protocol):
    metadata: dict[str, str]  # the file's own, as the rows of MBTiles
    described: dict[str, str]  # the same, with true format, minzoom, maxzoom and bounds
    tile_pixels: int
    tiles: int | None  # None if only a scan could count them
    warnings: list[str]  # sentences for the operator
    is_live: bool  # a program is writing it, and reads see what it writes

    def read(self, tile: Tile) -> bytes | None:
        """None only if the file has no such tile. Raises StoreError."""

    def read_all(self, tiles: Iterable[Tile]) -> list[bytes | StoreError | None]:
        """Gives each tile's error in its place, and raises only ArchiveChanged."""

    def keys_in(self, span: Span, limit: int) -> list[Tile]:
        """Sorted. If it holds more than `limit`, any of them. Raises StoreError."""

    def was_written(self) -> bool:
        """Whether the file is changed in any way, or gone."""

    def is_outdated(self) -> bool:
        """Whether it must be opened again before it can be read."""

    def close(self) -> None:
        """Does not wait for a read in another thread."""


class _Reader(Protocol):
    """What differs between the formats. All addresses are XYZ."""

    metadata: dict[str, str]
    warnings: list[str]
    tiles: int | None
    zooms: tuple[int, int]
    bounds: Box
    samples: list[Tile]  # a few of each zoom

    def read(self, tile: Tile) -> bytes | None: ...
    def keys_in(self, span: Span, limit: int) -> list[Tile]: ...
    def close(self) -> None: ...


def open_archive(path: Path, *, any_tiles: bool = False) -> TileArchive:
    """Tells the kind by the contents. Raises Invalid or OSError.

    With `any_tiles`, MBTiles of an unknown format or grid are served as they are.
    """
    version = _version_of(path)
    if not path.is_file():
        raise Invalid("not a file; a folder of tiles needs `satcached import`")
    try:
        reader: _Reader
        if _is_sqlite(path):
            from satcached.tilefiles.mbtiles_reader import MbtilesReader

            reader = mbtiles = MbtilesReader(path)
            is_live = mbtiles.is_live
        else:
            reader, is_live, any_tiles = _open_pmtiles(path), False, False
        try:
            return _FileArchive(path, version, reader, is_live=is_live, any_tiles=any_tiles)
        except BaseException:
            reader.close()
            raise
    except _DAMAGE as error:
        raise Invalid(f"a damaged file ({error})") from None


def _is_sqlite(path: Path) -> bool:
    """SQLite must judge: the file may be one of our stores, whose locks any other close drops."""
    if path.resolve().name.endswith(("-shm", "-wal")):
        raise Invalid("a -wal or -shm file of SQLite; give the database itself")
    try:
        database.connect(path).close()
    except sqlite3.DatabaseError as error:
        if error.sqlite_errorname == "SQLITE_NOTADB":
            return False
        if error.sqlite_errorname == "SQLITE_CANTOPEN":
            raise Invalid("it cannot be opened; check its permissions") from None
        raise
    return True


def _open_pmtiles(path: Path) -> _Reader:
    from satcached.tilefiles.pmtiles_reader import PmtilesReader

    with path.open("rb") as file:
        if file.read(2) != b"PM":
            raise Invalid("neither MBTiles nor PMTiles; other kinds need `satcached import`")
    return PmtilesReader(path)


class _FileArchive:
    def __init__(
        self, path: Path, version: "_Version", reader: _Reader, *, is_live: bool, any_tiles: bool
    ) -> None:
        self._path, self._version, self._reader = path, version, reader
        self._lock, self._is_closed = threading.Lock(), False
        self.is_live, self._any_tiles = is_live, any_tiles
        self.metadata, self.tiles, self.warnings = reader.metadata, reader.tiles, reader.warnings
        try:
            refuse_other_grid(self.metadata)
        except Invalid as error:
            self._tolerate(str(error))
        formats: Counter[str] = Counter()
        widths: Counter[int] = Counter()
        for data in map(reader.read, reversed(reader.samples)):
            if data and (kind := media.sniff(data)):
                formats[kind.extension] += 1
                if (width := pixels.width_of(data) or 0) >= media.MIN_TILE_PIXELS:
                    widths[width] += 1
        self.tile_pixels = widths.most_common(1)[0][0] if widths else media.USUAL_PIXELS
        extent = {
            "minzoom": str(reader.zooms[0]),
            "maxzoom": str(reader.zooms[1]),
            "bounds": ",".join(str(round(degrees, 7)) for degrees in reader.bounds),
        }
        self.described = {n: value for n, value in self.metadata.items() if n not in extent}
        if reader.samples:
            self.described |= extent
            if not formats:
                self._tolerate(f"its tiles are not {media.KINDS} tiles")
            elif self.metadata.get("format") not in formats:
                self.described["format"] = formats.most_common(1)[0][0]

    def read(self, tile: Tile) -> bytes | None:
        if isinstance(found := self.read_all([tile])[0], StoreError):
            raise found
        return found

    def read_all(self, tiles: Iterable[Tile]) -> list[bytes | StoreError | None]:
        with self._lock:
            found = [self._read(tile) for tile in tiles]
        if self._is_closed:
            self.close()
            raise ArchiveChanged(f"{self._path} was closed.")
        # Checked last, so that it also covers a change in the middle of the reads.
        try:
            self._refuse_if_changed()
        except OSError as error:
            raise ArchiveChanged(str(self._unreadable(error))) from error
        return found

    def keys_in(self, span: Span, limit: int) -> list[Tile]:
        last = (1 << span.z) - 1
        on_map = span.intersection(Span(span.z, 0, last, 0, last)) if span.z <= MAX_ZOOM else None
        try:
            self._refuse_if_changed()
            with self._lock:
                return sorted(self._reader.keys_in(on_map, limit)) if on_map else []
        except (*_DAMAGE, OSError) as error:
            raise self._unreadable(error) from error

    def close(self) -> None:
        self._is_closed = True
        if self._lock.acquire(blocking=False):  # else the read that holds it comes back here
            try:
                self._reader.close()
            finally:
                self._lock.release()

    def was_written(self) -> bool:
        with contextlib.suppress(OSError):
            return _version_of(self._path) != self._version
        return True

    def is_outdated(self) -> bool:
        with contextlib.suppress(OSError, ArchiveChanged):
            self._refuse_if_changed()
            return False
        return True

    def _read(self, tile: Tile) -> bytes | StoreError | None:
        try:
            data = self._reader.read(tile) if tile.is_valid else None
        except (*_DAMAGE, OSError) as error:
            return self._unreadable(error)
        if data and not media.sniff(data) and not self._any_tiles:
            return self._unreadable(f"tile {tile} is not a {media.KINDS} tile")
        return data or None

    def _tolerate(self, flaw: str) -> None:
        if not self._any_tiles:
            raise Invalid(flaw)
        self.warnings.append(f"It is served as it is, but: {flaw}")

    def _refuse_if_changed(self) -> None:
        """What is cached of the old contents would lead to wrong tiles in the new."""
        now, then = _version_of(self._path), self._version
        if now.file != then.file or (now.contents != then.contents and not self.is_live):
            raise ArchiveChanged(f"{self._path} has changed since it was opened.")

    def _unreadable(self, cause: object) -> StoreError:
        reason = cause.strerror if isinstance(cause, OSError) else cause
        return StoreError(f"{self._path} cannot be read: {reason}.")


class _Version(NamedTuple):
    file: tuple[int, int]
    contents: tuple[int, ...]


def _version_of(path: Path) -> _Version:
    """SQLite's log counts too, since a write may stay in it for long."""
    status = path.stat()
    contents = [status.st_size, status.st_mtime_ns]
    with contextlib.suppress(OSError):
        if (log := Path(f"{path.resolve() if path.is_symlink() else path}-wal").stat()).st_size:
            contents += log.st_size, log.st_mtime_ns
    return _Version((status.st_dev, status.st_ino), tuple(contents))
