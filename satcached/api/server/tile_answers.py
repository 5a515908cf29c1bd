"""A tile's HTTP status, headers and body. The fast path and the routes share this code."""

import gzip
import re
from collections.abc import Mapping
from typing import NamedTuple

from satcached.base.errors import Invalid
from satcached.geo.tile import MAX_ZOOM, Tile
from satcached.layers.layer import Layer
from satcached.media import media
from satcached.media.tile_data import STALE_MAX_AGE_S, TileData
from satcached.sources.encoding import ENCODING_HEADER
from satcached.sources.response import AGE_HEADER, BATCH_HEADER, SURVEY_HEADER, TILESET_HEADER

STATUS_HEADER = "X-Tile-Status"
BATCH_OFFER = {BATCH_HEADER: "1"}
UNKNOWN_TYPE = "application/octet-stream"

_ADDRESS = re.compile(r"([0-9]{1,9})/([0-9]{1,9})/([0-9]{1,9})(?:\.[A-Za-z0-9.]{1,12})?")
_GZIP_WEIGHT = re.compile(r"(?:^|,)\s*(gzip|\*)\s*(?:;\s*q=([0-9.]+))?", re.IGNORECASE)


class TileAnswer(NamedTuple):
    status: int
    headers: dict[str, str]
    body: bytes


def parse_address(address: str) -> Tile:
    """ "z/x/y", with any extension or none."""
    match = _ADDRESS.fullmatch(address)
    tile = Tile(*map(int, match.groups())) if match else None
    if tile is None or not tile.is_valid:
        raise Invalid(
            f"Invalid tile coordinates: z runs from 0 to {MAX_ZOOM}, and x and y from 0 to 2^z - 1."
        )
    return tile


def cache_control(max_age_s: float, *, stale: bool, needs_token: bool) -> str:
    """A tile that needed a token is `private`, so that shared caches do not store it."""
    max_age_s = min(max_age_s, STALE_MAX_AGE_S) if stale else max_age_s
    return f"{'private' if needs_token else 'public'}, max-age={max_age_s:.0f}"


def answer(
    layer: Layer,
    key: int,
    tile: TileData,
    status: str,
    control: str,
    request_headers: Mapping[str, str],
) -> TileAnswer:
    """`request_headers` must take lower-case names."""
    kind, etag = tile.media, f'"{tile.etag}"'
    headers = {STATUS_HEADER: status, "Cache-Control": _within_limit(control, tile), **BATCH_OFFER}
    headers |= origin_headers(layer, tile)
    if encoding := layer.encoding:
        headers[ENCODING_HEADER] = encoding
    send_gzip = False
    if kind and kind.is_vector:
        send_gzip = _accepts_gzip(request_headers.get("accept-encoding", ""))
        etag = f'"{tile.etag}-gzip"' if send_gzip else etag
        headers["Vary"] = "Accept-Encoding"
    headers["ETag"] = etag
    if_none_match = request_headers.get("if-none-match", "")
    if etag in if_none_match or if_none_match.strip() == "*":
        return TileAnswer(304, headers, b"")
    if if_none_match and layer.is_survey(key):
        headers[SURVEY_HEADER] = "1"
    body = tile.data
    headers["Content-Type"] = kind.content_type if kind else UNKNOWN_TYPE
    if send_gzip:
        headers["Content-Encoding"] = "gzip"
    if kind and kind.packing != ("gzip" if send_gzip else None):
        body = media.unpacked(body)
        body = gzip.compress(body, 1, mtime=0) if send_gzip else body
    return TileAnswer(200, headers, body)


def origin_headers(layer: Layer, tile: TileData | None) -> dict[str, str]:
    """For a vehicle. `Age` would not do for this, since browsers subtract it from max-age."""
    headers = {TILESET_HEADER: named} if (named := layer.tileset_id) else {}
    if tile and (age_s := layer.age_s(tile)) is not None:
        headers[AGE_HEADER] = str(age_s)
    return headers


def _within_limit(control: str, tile: TileData) -> str:
    """Where cache headers are obeyed. Always `private`, since the upstream may have said so."""
    if tile.client_limit_s is None:
        return control
    if tile.rules and tile.rules.no_store:
        return "no-store"
    return f"private, max-age={min(int(control.rpartition('=')[2]), int(tile.client_limit_s))}"


def _accepts_gzip(accept_encoding: str) -> bool:
    weights: dict[str, str] = {name.lower(): q for name, q in _GZIP_WEIGHT.findall(accept_encoding)}
    weight = weights.get("gzip", weights.get("*", "0"))
    return weight == "" or weight.strip("0.") != ""
