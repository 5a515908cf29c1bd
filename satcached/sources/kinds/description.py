"""What a TileJSON or capabilities document says about one layer's tiles."""

import contextlib
import math
from collections.abc import Sequence
from typing import Any

import msgspec

from satcached.geo.extent import Extent
from satcached.geo.tile import MAX_LATITUDE, MAX_ZOOM, Box, Tile
from satcached.sources.encoding import encoding_named

MAX_ATTRIBUTION = 2000
PIXEL_M = 0.00028  # the nominal pixel of WMS and WMTS


class Unusable(Exception):
    """Why a document cannot be used, worded to follow "The document at upstream.url"."""


class Matrix(msgspec.Struct, frozen=True, array_like=True):
    """One zoom of a WMTS layer."""

    name: str  # encoded for an address
    corner: tuple[int, int]  # the XYZ column and row of its own column 0 and row 0
    columns: tuple[int, int]  # the first and last that it has, by its own count
    rows: tuple[int, int]
    size: tuple[int, int] = (0, 0)  # in columns and rows, whatever the layer's limits

    def values(self, tile: Tile) -> dict[str, str] | None:
        """For the template's placeholders. None if the tile is outside."""
        x, y = tile.x - self.corner[0], tile.y - self.corner[1]
        if self.columns[0] <= x <= self.columns[1] and self.rows[0] <= y <= self.rows[1]:
            return {"z": self.name, "x": str(x), "y": str(y)}
        return None


class Description(msgspec.Struct, frozen=True):
    """What a document says of a layer: its addresses, extent, attribution and encoding."""

    templates: tuple[str, ...]
    extent: Extent = Extent()
    attribution: str | None = None
    matrices: dict[int, Matrix] | None = None  # by zoom
    encoding: str | None = None
    empty_zooms: tuple[int, ...] = ()  # at which a WMS draws nothing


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


def read_tilejson(body: bytes) -> Description:
    """Any version. An optional value of the wrong form counts as missing, as the standard asks."""
    try:
        document = msgspec.json.decode(body, type=dict[str, msgspec.Raw])
    except (ValueError, RecursionError):
        raise Unusable("is not valid JSON") from None

    def field(name: str, kind: Any, default: Any) -> Any:
        with contextlib.suppress(KeyError, ValueError):
            return msgspec.json.decode(document[name], type=kind, strict=False)
        return default

    if not (templates := field("tiles", tuple[str, ...], ())):
        if "sources" in document and "layers" in document:
            raise Unusable("is a map style; give the address of one of its `sources`")
        raise Unusable("is JSON, but not TileJSON: it has no list of `tiles`")
    system = field("crs", str, "")
    if system and not system.endswith(("3857", "900913")):
        raise Unusable("describes tiles that are not in Web Mercator")
    if field("scheme", str, "").lower() == "tms":
        templates = tuple(
            t.replace("{y}", "{-y}").replace("%7By%7D", "%7B-y%7D") for t in templates
        )
    zooms = field("minzoom", int, 0), field("maxzoom", int, MAX_ZOOM)
    extent = extent_of(*zooms, field("bounds", list[float], ()))
    attribution = field("attribution", str, "")[:MAX_ATTRIBUTION] or None
    encoding = encoding_named(field("encoding", str, None))
    return Description(templates, extent, attribution, encoding=encoding)
