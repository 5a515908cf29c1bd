"""A folder of z/x/y.extension files, on disk or in a zip."""

import re
from collections.abc import Iterator

from satcached.base import text
from satcached.base.errors import Invalid
from satcached.base.jsontext import load_json
from satcached.tilefiles.source import (
    MAX_TILE_BYTES,
    WEB_MERCATOR_CODES,
    RawTile,
    RowOrder,
    TileSource,
    as_rows,
    other_grid,
)
from satcached.tilefiles.trees import Place, Tree

MAX_NESTING = 3
MAX_DESCRIPTION_BYTES = 8_000_000
HIGHEST_ZOOM_FOLDER = 30  # a higher number is a name, such as a year

_TILE_NAME = re.compile(
    r"([0-9]{1,9})(@[0-9]x)?(\.(jpe?g|png|webp|gif|avif|pbf|mvt)(\.tile|\.gz)?)?", re.I
)


class FolderSource(TileSource):
    """A `scheme` in metadata.json counts for nothing.

    mb-util and pmtiles-convert write XYZ rows, but copy the metadata of their source unchanged.
    """

    def __init__(self, tree: Tree, rows_first: bool) -> None:
        super().__init__(RowOrder("xyz", "that is usual in a folder", "usual"))
        self._tree = tree
        self._rows_first = rows_first
        self._top = _find_top(tree)
        # A memory card may have changed the case of the names.
        self._names = {name.lower(): name for name in tree.names(self._top)}
        if described := self._text("metadata.json"):
            try:
                self.metadata = as_rows(load_json(described.encode()))
            except (Invalid, ValueError):
                self.warnings.append("metadata.json cannot be read, so only the tiles are taken.")
        self._read_viewers()
        self._read_tile_map_resource()
        if self.row_order.certainty == "stated":
            self.label = self.row_order.scheme

    def tiles(self) -> Iterator[RawTile]:
        for z, outer, inner, file in _tile_files(self._tree, self._top):
            x, y = (inner, outer) if self._rows_first else (outer, inner)
            yield z, x, y, self._tree.read(file, MAX_TILE_BYTES)

    def _read_tile_map_resource(self) -> None:
        """gdal2tiles writes this file when it counts rows from the south."""
        name = "tilemapresource.xml"
        if name not in self._names:
            return
        xml = self._text(name)
        self.row_order = RowOrder("tms", f"it has {name}", "stated")
        profile = _first(r"""profile\s*=\s*["']([^"']{1,40})""", xml).lower()
        code = _first(r"<SRS>\s*(?:EPSG|OSGEO|ESRI):(\d{1,9})", xml)
        if profile.endswith("mercator"):
            pass  # whatever the SRS: some versions name that of the bounds
        elif profile and profile not in ("none", "local"):
            raise other_grid(f"{name} says profile={profile}")
        elif (profile or code) and code not in WEB_MERCATOR_CODES:
            raise other_grid(f"{name} says SRS={code or 'unknown'}")
        box = _first(r"<BoundingBox([^>]{1,400})", xml)
        edges = [
            _first(rf"""{e}\s*=\s*["']([^"']*)""", box) for e in ("minx", "miny", "maxx", "maxy")
        ]
        if all(edges):
            self.metadata["bounds"] = ",".join(edges)

    def _read_viewers(self) -> None:
        """With --xyz, gdal2tiles names its grid only in the pages that it writes for viewing."""
        units = _first(r'extent units="(\w{1,40})"', self._text("mapml.mapml"))
        if units not in ("", "OSMTILE"):
            raise other_grid(f"mapml.mapml says units={units}")
        openlayers = self._text("openlayers.html")
        if "tilemapresource.xml" not in self._names:
            if "new ol.tilegrid.TileGrid" in openlayers:
                raise other_grid("openlayers.html sets up a grid of its own")
            if _first(r"\[ellipsoid\]\s*(true)", self._text(".metainfo")):
                raise other_grid(".metainfo says ellipsoid", "it cannot be imported")
        if tms := _first(r"\btms: *(0|1|true|false)\b", self._text("leaflet.html")).lower():
            is_tms = tms in ("1", "true")
            self.row_order = RowOrder("tms" if is_tms else "xyz", "leaflet.html says so", "stated")
        elif template := _first(r"url: '\./\{z\}/\{x\}/\{(-?y)\}", openlayers):
            is_tms = template == "-y"
            self.row_order = RowOrder(
                "tms" if is_tms else "xyz", "openlayers.html says so", "stated"
            )

    def _text(self, name: str) -> str:
        """Empty if there is no such file. A code page spoils only letters, never the numbers."""
        file = (*self._top, self._names.get(name, name))
        data = self._tree.read(file, MAX_DESCRIPTION_BYTES) or b""
        return data.decode(text.encoding_of(data), errors="replace")


def _first(pattern: str, within: str) -> str:
    match = re.search(pattern, within, re.IGNORECASE)
    return match[1] if match else ""


def _find_top(tree: Tree) -> Place:
    """The folder that holds the zooms. A zip, above all, often has it inside another."""
    level: list[Place] = [()]
    for _ in range(MAX_NESTING + 1):
        found = [place for place in level if any(_tile_files(tree, place))]
        if len(found) == 1:
            return found[0]
        if found:
            names = ", ".join("/".join(place) for place in found[:5])
            raise Invalid(f"it holds {len(found)} sets of tiles ({names}); import one at a time")
        level = [
            (*place, name)
            for place in level
            for name in tree.names(place)
            if not name.startswith(".") and name not in ("__MACOSX", "lost+found")
        ]
    raise Invalid(
        f"no z/x/y folders are at this level, or up to {MAX_NESTING} levels below it; "
        "a file of tiles, such as MBTiles, must be unpacked and given by its own name"
    )


def _tile_files(tree: Tree, top: Place) -> Iterator[tuple[int, int, int, Place]]:
    for z, zoom in _numbered(tree, top):
        for outer, folder in _numbered(tree, zoom) if z <= HIGHEST_ZOOM_FOLDER else ():
            for name in tree.names(folder):
                match = _TILE_NAME.fullmatch(name)
                # A bare number may be a folder, one level above the tiles.
                if match and (match[3] or not tree.names((*folder, name))):
                    yield z, outer, int(match[1]), (*folder, name)


def _numbered(tree: Tree, folder: Place) -> list[tuple[int, Place]]:
    names = (name for name in tree.names(folder) if name.isdecimal() and len(name) < 10)
    return sorted((int(name), (*folder, name)) for name in names)
