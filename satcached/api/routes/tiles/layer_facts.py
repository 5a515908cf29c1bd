"""What a layer may truly say of itself to other software: its format and its centre."""

import contextlib
import re
from urllib.parse import unquote

import msgspec

from satcached.base.errors import SatcachedError
from satcached.geo.span import Span, grown
from satcached.geo.tile import MAX_ZOOM, LonLat, centre, tile_at
from satcached.layers.layer import CachedLayer
from satcached.layers.served import Layer
from satcached.media import media

_KINDS = {
    kind.extension: kind
    for kind in vars(media).values()
    if isinstance(kind, media.Media) and not kind.packing
} | {"jpeg": media.JPEG, "mvt": media.VECTOR}
# The extension of an address's path, or a parameter such as FORMAT=image/png.
_FORMAT_IN_URL = re.compile(
    r"^[^?]*\.([a-z]+)[0-9]*(?=\?|$)|[?&]format=(?:image/)?([a-z]+)[0-9]*(?:[&;]|$)"
)


def format_of(layer: Layer, described: dict[str, str]) -> media.Media | None:
    """That of the stored tiles. For an empty store, what its source's address says, if anything."""
    if not _is_empty_store(layer, described):
        return _KINDS.get(described.get("format", ""))
    url = unquote(_source_url(layer)).lower()
    names = (in_path or in_query for in_path, in_query in _FORMAT_IN_URL.findall(url))
    return next((_KINDS[name] for name in names if name in _KINDS), None)


def known_metadata(layer: Layer) -> dict[str, str]:
    """MBTiles requires a `format` row, so an empty store has one. It is not passed on as a fact."""
    described = layer.metadata()
    if not _is_empty_store(layer, described):
        return described
    kind = format_of(layer, described)
    others = {name: value for name, value in described.items() if name != "format"}
    return others | ({"format": kind.extension} if kind else {})


def centre_of(
    layer: Layer, described: dict[str, str], bounds: list[float]
) -> tuple[float, float, int] | None:
    """A place on a stored tile, and within `bounds` as TileJSON requires. None if none is known."""
    stated = None
    with contextlib.suppress(KeyError, msgspec.DecodeError):  # another tool's row may hold anything
        lon, lat, z = msgspec.json.decode(f"[{described['center']}]", type=tuple[float, float, int])
        if abs(lon) <= 180 and 0 <= z <= MAX_ZOOM:
            stated = LonLat(lon, lat), z
    if not isinstance(layer, CachedLayer):
        try:
            stated = _place_in_file(layer, stated, int(described["maxzoom"]), bounds)
        except (KeyError, SatcachedError):
            return None
    if stated is None:
        return None
    (place, z), (west, south, east, north) = stated, bounds
    inside = LonLat(min(max(place.lon, west), east), min(max(place.lat, south), north))
    return (*inside, z) if tile_at(inside, z) == tile_at(place, z) else None


def _place_in_file(
    layer: Layer, stated: tuple[LonLat, int] | None, finest: int, bounds: list[float]
) -> tuple[LonLat, int] | None:
    """The file's own centre if it has a tile there; else its middle, or else any of its tiles."""
    west, south, east, north = bounds
    finest = min(finest, MAX_ZOOM)
    middle = LonLat((west + east) / 2, (south + north) / 2), finest
    for place, z in filter(None, (stated, middle)):
        if layer.tiles_in(grown(None, tile_at(place, z)), 1):
            return place, z
    last = (1 << finest) - 1
    found = layer.tiles_in(Span(finest, 0, last, 0, last), 1)
    return (centre(found[0]), finest) if found else None


def _source_url(layer: Layer) -> str:
    config = layer.config
    if config.url or not config.preset:
        return config.url or ""
    from satcached.sources import presets

    return presets.find(config.preset).url or ""


def _is_empty_store(layer: Layer, described: dict[str, str]) -> bool:
    return isinstance(layer, CachedLayer) and "maxzoom" not in described
