"""Reading all the tiles of PMTiles, version 3."""

import contextlib
import gzip
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from pmtiles.tile import (
    deserialize_directory,
    tileid_to_zxy,
)

from satcached.base.errors import Invalid
from satcached.media import media
from satcached.tilefiles.pmtiles_index import (
    DAMAGE,
    HEADER_BYTES,
    MAX_DIRECTORY_DEPTH,
    parse_header,
    require_whole,
    unpacked,
)
from satcached.tilefiles.source import MAX_TILE_BYTES, RawTile, RowOrder, TileSource, as_rows


class PmtilesFile(TileSource):
    def __init__(self, path: Path) -> None:
        self._path = path
        super().__init__(RowOrder("xyz", "PMTiles rows always do", "always"))
        with self._opened() as file:
            self._header = header = parse_header(_read(file, 0, HEADER_BYTES))
            require_whole(header, path.stat().st_size)
            try:
                found = self._unpacked(file, header["metadata_offset"], header["metadata_length"])
                self.metadata = as_rows(json.loads(found or "{}"))
            except (*DAMAGE, RecursionError):
                self.warnings.append("Its metadata cannot be read, so only its tiles are taken.")

    def tiles(self) -> Iterator[RawTile]:
        with self._opened() as file:
            yield from self._walk(file, self._header["root_offset"], self._header["root_length"])

    def _walk(self, file: BinaryIO, offset: int, length: int, depth: int = 1) -> Iterator[RawTile]:
        if depth > MAX_DIRECTORY_DEPTH:
            raise ValueError("its directories loop")
        # Unpacked here within a limit; the library takes only gzip.
        for entry in deserialize_directory(gzip.compress(self._unpacked(file, offset, length), 0)):
            if entry.run_length == 0:
                leaf = self._header["leaf_directory_offset"] + entry.offset
                yield from self._walk(file, leaf, entry.length, depth + 1)
                continue
            start, fits = self._header["tile_data_offset"], entry.length <= MAX_TILE_BYTES
            data = _read(file, start + entry.offset, entry.length) if fits else None
            for tile_id in range(entry.tile_id, entry.tile_id + entry.run_length):
                yield *tileid_to_zxy(tile_id), data

    def _unpacked(self, file: BinaryIO, offset: int, length: int) -> bytes:
        return unpacked(self._header, _read(file, offset, min(length, media.MAX_UNPACKED_BYTES)))

    @contextlib.contextmanager
    def _opened(self) -> Iterator[BinaryIO]:
        try:
            with self._path.open("rb") as file:
                yield file
        except DAMAGE as error:
            raise Invalid(f"a damaged PMTiles file ({error})") from None


def _read(file: BinaryIO, offset: int, length: int) -> bytes:
    data = os.pread(file.fileno(), length, offset)
    if len(data) < length:
        raise EOFError("it is cut off")
    return data
