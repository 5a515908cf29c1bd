"""What a TileJSON or capabilities document says about one layer's tiles."""

import math
from collections.abc import Sequence

import msgspec

from satcached.geo.extent import Extent
from satcached.geo.tile import MAX_LATITUDE, MAX_ZOOM, Box, Tile

MAX_ATTRIBUTION = 2000


class Unusable(Exception):
    """Why a document cannot be used, worded to follow "The document at upstream.url"."""


class Matrix(msgspec.Struct, frozen=True, array_like=True):
    """One zoom of a WMTS layer."""

    name: str  # encoded for an address
    corner: tuple[int, int]  # the XYZ column and row of its own column 0 and row 0
    columns: tuple[int, int]  # the first and last that it has, by its own count
    rows: tuple[int, int]

    def values(self, tile: Tile) -> dict[str, str] | None:
        """For the template's placeholders. None if the tile is outside."""
        x, y = tile.x - self.corner[0], tile.y - self.corner[1]
        if self.columns[0] <= x <= self.columns[1] and self.rows[0] <= y <= self.rows[1]:
            return {"z": self.name, "x": str(x), "y": str(y)}
        return None


class Description(msgspec.Struct, frozen=True):
    """What a document says of a layer: its addresses, extent and attribution."""

    templates: tuple[str, ...]
    extent: Extent = Extent()
    attribution: str | None = None
    matrices: dict[int, Matrix] | None = None  # by zoom


def extent_of(min_zoom: int, max_zoom: int, bounds: Sequence[float] = ()) -> Extent:
    """Bounds that make no sense are left out, since they would hide tiles."""
    max_zoom = max(0, min(max_zoom, MAX_ZOOM))
    return Extent(max(0, min(min_zoom, max_zoom)), max_zoom, _box(bounds))


def _box(bounds: Sequence[float]) -> Box | None:
    if len(bounds) != 4 or not all(map(math.isfinite, bounds)):
        return None
    west, south, east, north = bounds
    if west == east or not -91 < south < north < 91 or max(abs(west), abs(east)) > 361:
        return None
    if east - west >= 359.999:
        if south <= -85 and north >= 85:
            return None
        west, east = -180, 180
    # Beyond 180 by a rounding error is the edge. Further is across the antimeridian.
    west, east = (
        max(-180, min(lon, 180)) if abs(lon) < 180.001 else (lon + 180) % 360 - 180
        for lon in (west, east)
    )
    south, north = (max(-MAX_LATITUDE, min(lat, MAX_LATITUDE)) for lat in (south, north))
    return Box(west, south, east, north)
