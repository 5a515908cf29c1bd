"""Writing PMTiles, version 3, in one pass and with little memory.

The file holds the header and root directory, the tiles, the metadata, and the leaf directories.
The library's own writer would copy every tile twice, and trusts `hash()` to find repeated ones.
"""

import gzip
import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO

from pmtiles.tile import (
    Compression,
    Entry,
    TileType,
    serialize_directory,
    serialize_header,
    zxy_to_tileid,
)
from zlib_ng.zlib_ng import crc32

from satcached.geo.tile import Tile
from satcached.media import media
from satcached.tilefiles.pmtiles_index import HEADER_BYTES
from satcached.tilefiles.tile_file import RankedTile

TILES_OFFSET = 16_384  # the header and the root directory must lie before this
LEAF_ENTRIES = 4096
MAX_LEAVES = 1000  # so many always fit in the root
MAX_REMEMBERED = 50_000  # different tiles, among which a repeated one is found
BUFFER_BYTES = 1 << 20

_TYPES = {
    "jpg": TileType.JPEG,
    "png": TileType.PNG,
    "webp": TileType.WEBP,
    "avif": TileType.AVIF,
    "gif": TileType.UNKNOWN,  # the format has no number for it
    "pbf": TileType.MVT,
}


class PmtilesWriter:
    """A new PMTiles file, for up to `at_most` tiles."""

    def __init__(self, path: Path, at_most: int) -> None:
        self.rank_of: Callable[[Tile], int] | None = lambda tile: zxy_to_tileid(*tile)
        self._file = path.open("w+b", BUFFER_BYTES)
        self._contents, self._directories = _Contents(self._file), _Directories(at_most)
        self._is_gzipped: bool | None = None  # as the first tile: the header speaks for all

    def add(self, tiles: list[RankedTile]) -> None:
        for tile_id, _, data in tiles:
            is_gzipped = data.startswith(media.GZIP_MAGIC)
            if self._is_gzipped is None:
                self._is_gzipped = is_gzipped
            elif is_gzipped != self._is_gzipped:
                data = media.gunzip(data) if is_gzipped else gzip.compress(data, mtime=0)
            self._directories.add(tile_id, self._contents.add(data), len(data))

    def finish(self, metadata: dict[str, str]) -> None:
        file, contents, directories = self._file, self._contents, self._directories
        described = dict(metadata)
        layers = json.loads(described.pop("json", "{}"))
        packed = gzip.compress(json.dumps(described | layers).encode(), mtime=0)
        root, leaves = directories.finish()
        header: Any = _described(described) | {
            "root_offset": HEADER_BYTES,
            "root_length": len(root),
            "tile_data_offset": TILES_OFFSET,
            "tile_data_length": contents.size,
            "metadata_offset": TILES_OFFSET + contents.size,
            "metadata_length": len(packed),
            "leaf_directory_offset": TILES_OFFSET + contents.size + len(packed),
            "leaf_directory_length": len(leaves),
            "addressed_tiles_count": directories.tiles,
            "tile_entries_count": directories.entries,
            "tile_contents_count": contents.count,
            "clustered": True,
            "internal_compression": Compression.GZIP,
            "tile_compression": Compression.GZIP if self._is_gzipped else Compression.NONE,
        }
        file.writelines((packed, leaves))
        file.seek(0)
        file.writelines((serialize_header(header), root))

    def close(self) -> None:
        self._file.close()


def _described(metadata: dict[str, str]) -> dict[str, object]:
    *place, zoom = f"{metadata['bounds']},{metadata['center']}".split(",")
    names = ("min_lon", "min_lat", "max_lon", "max_lat", "center_lon", "center_lat")
    return {
        **{f"{n}_e7": round(float(value) * 1e7) for n, value in zip(names, place, strict=True)},
        "center_zoom": int(zoom),
        "min_zoom": int(metadata["minzoom"]),
        "max_zoom": int(metadata["maxzoom"]),
        "tile_type": _TYPES[metadata["format"]],
    }


class _Contents:
    """The tiles' bytes. A repeated tile points at its first copy."""

    def __init__(self, file: BinaryIO) -> None:
        self.size = self.count = 0
        self._file = file
        self._offsets: dict[int, int] = {}  # a BoundedDict would take 6 MB more
        file.seek(TILES_OFFSET)

    def add(self, data: bytes) -> int:
        """Returns the tile's offset. A checksum only suggests a copy; the bytes decide."""
        mark = len(data) << 32 | crc32(data)
        if (offset := self._offsets.get(mark)) is not None:
            self._file.flush()
            if os.pread(self._file.fileno(), len(data), TILES_OFFSET + offset) == data:
                return offset
        if len(self._offsets) == MAX_REMEMBERED:
            self._offsets.clear()
        self._offsets[mark] = offset = self.size
        self.size += self._file.write(data)
        self.count += 1
        return offset


class _Directories:
    """The root and the leaves. Each leaf is packed as soon as it is full."""

    def __init__(self, at_most: int) -> None:
        self.tiles = self.entries = 0
        self._leaf_entries = max(LEAF_ENTRIES, at_most // MAX_LEAVES + 1)
        self._open: list[Entry] = []
        self._root: list[Entry] = []
        self._leaves = bytearray()

    def add(self, tile_id: int, offset: int, length: int) -> None:
        self.tiles += 1
        last = self._open[-1] if self._open else None
        if last and last.offset == offset and last.tile_id + last.run_length == tile_id:
            last.run_length += 1
            return
        if len(self._open) == self._leaf_entries:
            self._close_leaf()
        self._open.append(Entry(tile_id, offset, length, 1))
        self.entries += 1

    def finish(self) -> tuple[bytes, bytes]:
        """The root, and the leaves."""
        if not self._root:
            root = serialize_directory(self._open)
            if HEADER_BYTES + len(root) <= TILES_OFFSET:
                return root, b""
        self._close_leaf()
        return serialize_directory(self._root), bytes(self._leaves)

    def _close_leaf(self) -> None:
        leaf = serialize_directory(self._open)
        self._root.append(Entry(self._open[0].tile_id, len(self._leaves), len(leaf), 0))
        self._leaves += leaf
        self._open = []
