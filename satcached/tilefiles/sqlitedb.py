"""The .sqlitedb files of OsmAnd, Locus and RMaps."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from sqlite3 import Connection

from satcached.geo.span import Span
from satcached.geo.tile import Tile
from satcached.tilefiles import database
from satcached.tilefiles.tile_file import FileDescription, RawTile, RowOrder, TileFile, other_grid

BIG_PLANET_BASE = 17  # in that numbering, z is this less the zoom


class SqlitedbFile(TileFile):
    """A .sqlitedb file.

    OsmAnd's `inverted_y` is about the server that it fetches from, not about these rows.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._warnings: list[str] = []
        with database.opened(path) as db:
            info = _info(db)
            rows = db.execute(
                """SELECT z + 0, min(x + 0), max(x + 0), min(y + 0), max(y + 0) FROM tiles
                   GROUP BY z + 0 LIMIT 100"""
            )
            extents = [Span(*row) for row in rows if all(type(n) is int for n in row)]
        if info.get("ellipsoid") in ("1", "true"):
            raise other_grid("it says ellipsoid, as Yandex maps do", "it cannot be imported")
        self._is_inverted = info.get("tilenumbering", "bigplanet") == "bigplanet"
        if not _fit(extents, self._is_inverted) and _fit(extents, not self._is_inverted):
            self._is_inverted = not self._is_inverted
            meaning = f"{BIG_PLANET_BASE} less the zoom" if self._is_inverted else "the zoom"
            self._warnings.append(f"Its z is read as {meaning}, since only then do the tiles fit.")

    def describe(self) -> FileDescription:
        order = RowOrder("xyz", ".sqlitedb rows always do", "always")
        return FileDescription(order, {}, warnings=self._warnings)

    def scan(self) -> Iterator[RawTile]:
        zoom = f"{BIG_PLANET_BASE} - z" if self._is_inverted else "z"
        with database.opened(self._path) as db:
            yield from db.execute(f"SELECT {zoom}, x, y, CAST(image AS BLOB) FROM tiles")


def _info(db: Connection) -> dict[str, str]:
    if "info" not in database.table_names(db):
        return {}
    rows = db.execute("SELECT * FROM info LIMIT 1")
    names = (column[0].lower() for column in rows.description)
    return {n: str(value).lower() for n, value in zip(names, rows.fetchone() or (), strict=False)}


def _fit(extents: list[Span], is_inverted: bool) -> bool:
    """Whether, numbered so, each zoom is within its grid and over the zoom before it."""
    zooms = sorted(e._replace(z=BIG_PLANET_BASE - e.z) if is_inverted else e for e in extents)
    if not all(Tile(zoom.z, zoom.x1, zoom.y1).is_valid for zoom in zooms):
        return False
    return all(
        coarse.intersection(Span(coarse.z, *(edge >> fine.z - coarse.z for edge in fine[1:])))
        for coarse, fine in itertools.pairwise(zooms)
    )
