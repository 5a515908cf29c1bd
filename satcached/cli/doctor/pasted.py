"""From a pasted address to the config for it."""

import json
import re

from satcached.cli.doctor import secrets
from satcached.config.settings import UpstreamConfig
from satcached.geo.tile import MAX_ZOOM, LonLat, Tile, centre
from satcached.sources.kinds import placeholders

_ONE_TILE = re.compile(r"/(\d{1,2})/(\d{1,8})/(\d{1,8})(?=(@2x)?(\.\w+)?(\?|$))")


def read(text: str) -> tuple[UpstreamConfig, LonLat | None]:
    """The address of one tile, as a browser shows it, gives the template and a place."""
    # QGIS encodes the address that it wraps, and a key in it would not be recognised.
    url, _, extent = placeholders.unwrap(text.strip().strip("\"'<>"))
    match, place = _ONE_TILE.search(url), None
    if match and (tile := Tile(*map(int, match.group(1, 2, 3)))).is_valid:
        url, place = _ONE_TILE.sub("/{z}/{x}/{y}", url, count=1), centre(tile)
    max_zoom = None if extent.max_zoom == MAX_ZOOM else extent.max_zoom
    return UpstreamConfig(url=url, min_zoom=extent.min_zoom or None, max_zoom=max_zoom), place


def config_text(url: str, config: UpstreamConfig) -> str:
    parts = secrets.split(url, has_key_file=config.key_file is not None)
    lines = ["[upstream]", f"url = {_quoted(parts.url)}"]
    for key in ("layer", "key_file", "ca_file"):
        if value := getattr(config, key):
            lines.append(f"{key} = {_quoted(str(value))}")
    for key in ("min_zoom", "max_zoom"):
        if (zoom := getattr(config, key)) is not None:
            lines.append(f"{key} = {zoom}")
    if parts.user:
        lines.append('headers = { Authorization = "Basic {key}" }')
        lines.append("# Make the file with: printf %s 'USER:PASSWORD' | base64 -w0 > upstream.key")
        lines.append('key_file = "upstream.key"')
    elif parts.keys and not config.key_file:
        where, value = parts.keys[0]
        decoded = ", with its % codes decoded," if "%" in value else ""
        lines.append(f"# Put {where} of your address{decoded} in this file, beside the config.")
        lines.append('key_file = "upstream.key"')
    if "HIDDEN" in parts.url:
        lines.append("# Only one secret fits in key_file. Replace each HIDDEN from your address.")
    return "\n".join(lines)


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)  # a JSON string is also a TOML string
