"""Sets of tiles in other tools' files. Reading never changes one."""

from pathlib import Path

from satcached.errors import Invalid
from satcached.formats.tiles.source import TileSource

SQLITE_MAGIC = b"SQLite format 3\0"


def open_tiles(path: Path) -> TileSource:
    """Tells the kind by the contents. Raises Invalid."""
    if path.is_dir():
        from satcached.formats.tiles.folder import FolderSource

        return FolderSource(path)
    with path.open("rb") as file:
        magic = file.read(len(SQLITE_MAGIC))
    if magic == SQLITE_MAGIC:
        from satcached.formats.tiles.mbtiles import MbtilesSource

        return MbtilesSource(path)
    if magic.startswith(b"PM"):
        from satcached.formats.tiles.pmtiles import PmtilesSource

        return PmtilesSource(path)
    raise Invalid("not an MBTiles file, a PMTiles file or a z/x/y folder")
