"""A folder of z/x/y.extension files."""

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path

from satcached.errors import Invalid
from satcached.formats.tiles.source import MAX_TILE_BYTES, RawTile, Scheme
from satcached.jsontext import load_json

_TILE_NAME = re.compile(r"([0-9]{1,9})(@[0-9]x)?(\.(jpe?g|png|webp|pbf|mvt)(\.tile|\.gz)?)?", re.I)


class FolderSource:
    def __init__(self, path: Path) -> None:
        self._path = path
        self.metadata: dict[str, str] = {}
        with contextlib.suppress(OSError, Invalid, AttributeError):
            described = load_json((path / "metadata.json").read_bytes())
            self.metadata = {name: str(value) for name, value in described.items()}
        # gdal2tiles writes this file when it counts rows from the south.
        self.scheme: Scheme = "tms" if (path / "tilemapresource.xml").exists() else "xyz"

    def tiles(self) -> Iterator[RawTile]:
        for z, zoom in _numbered(self._path):
            for x, column in _numbered(zoom):
                for name in sorted(os.listdir(column)):  # noqa: PTH208 (names alone are smaller)
                    if match := _TILE_NAME.fullmatch(name):
                        yield z, x, int(match[1]), _read(column / name)


def _numbered(folder: Path) -> list[tuple[int, Path]]:
    inside = (path for path in folder.iterdir() if path.name.isdecimal() and path.is_dir())
    return sorted((int(path.name), path) for path in inside)


def _read(path: Path) -> bytes | None:
    with contextlib.suppress(OSError):
        if path.is_file() and path.stat().st_size <= MAX_TILE_BYTES:
            return path.read_bytes()
    return None
