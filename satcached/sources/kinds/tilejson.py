"""Reads a TileJSON document, of any version."""

import contextlib
from typing import Any

import msgspec

from satcached.geo.tile import MAX_ZOOM
from satcached.sources.kinds.description import MAX_ATTRIBUTION, Description, Unusable, extent_of


def read(body: bytes) -> Description:
    """An optional value of the wrong form counts as missing, as the standard asks."""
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
    return Description(templates, extent, field("attribution", str, "")[:MAX_ATTRIBUTION] or None)
