"""The placeholders of a URL template: how other programs spell them, and their values."""

import re
from collections.abc import Sequence
from typing import NamedTuple
from urllib.parse import parse_qsl, quote, unquote

from satcached.base.errors import ConfigError
from satcached.config.units import nearest
from satcached.geo.extent import Extent
from satcached.geo.tile import MAX_ZOOM, Tile, mercator_corner, quadkey

BBOX = "bbox-epsg-3857"
MAX_MIRRORS = 64
PLACEHOLDER = re.compile(r"\{([^{}]*)\}")

# Our name for each, and the others in lower case.
_SPELLINGS = {
    "z": "zoom level tilematrix",
    "x": "col column tilecol",
    "y": "row tilerow",
    "-y": "ty reversey",
    "!y": "",
    "q": "quadkey quad u",
    "s": "subdomain subdomains",
    "key": "apikey api_key accesstoken access_token",
    "prefix": "",
    BBOX: "bbox",
}
_NAMES = {other: name for name, others in _SPELLINGS.items() for other in (name, *others.split())}
# Those with one value. The first three ask for a tile of doubled size, which we never do.
_CONSTANTS = {"r": "", "ratio": "", "@2x": "", "proj": "EPSG:3857", "wkid": "3857"}
_CONSTANTS |= {"width": "256", "height": "256"}
_WMTS_HINT = "write {} in its place, or give the address of the WMTS capabilities as the url"
_HINTS = {
    "tilematrixset": _WMTS_HINT.format("the name of the Web Mercator matrix set"),
    "style": _WMTS_HINT.format('the name of a style (often "default")'),
    "time": _WMTS_HINT.format("a date"),
    "layer": "write the layer's name in its place, or set upstream.layer",
    "header": "put the header in upstream.headers",
    "token": "write {key}, and set upstream.key_file",
}
_ZOOM = re.compile(r"(?:([0-9]{1,2})-)?z(?:oom)?([+-][0-9]{1,2})?")
_RANGE = re.compile(r"[a-z]-[a-z]|[A-Z]-[A-Z]|[0-9]{1,2}-[0-9]{1,2}")
_ENCODED = re.compile(r"(%24)?%7B((?:(?!%7B|%7D)[^/&{}]){1,200})%7D", re.I)
_JOSM_PREFIX = re.compile(r"(tms|wms|wms_endpoint|wmts|mvt)(?:\[(?:(\d\d?)?[,-])?(\d\d?)?\])?:")


class Pasted(NamedTuple):
    """An address, and what the tool that it was copied from wrote around it."""

    url: str
    kind: str | None = None  # as JOSM names it
    extent: Extent = Extent()


class Template(NamedTuple):
    """An address with placeholders in our spelling, and its form for each host."""

    text: str  # in our spelling, with {s} for every choice of host
    mirrors: tuple[str, ...]  # the same, with each choice made


def unwrap(url: str) -> Pasted:
    """Takes off what JOSM and QGIS put around an address."""
    url = url.strip()
    if prefix := _JOSM_PREFIX.match(url):
        return Pasted(url[prefix.end() :], prefix[1], _zooms(prefix[2], prefix[3]))
    if re.match(r"[\w:-]+=", url):
        fields = dict(parse_qsl(url.replace("+", "%2B")))
        if fields.get("type") == "xyz" and "url" in fields:
            return Pasted(fields["url"], "tms", _zooms(fields.get("zmin"), fields.get("zmax")))
    return Pasted(url)


def parse(url: str, subdomains: Sequence[str], layer: str | None = None) -> Template:
    """Raises ConfigError."""
    if not names_a_tile(url):  # otherwise encoded braces are some parameter's own text
        url = _ENCODED.sub(_decoded, url)
    url = url.replace("{w},{s},{e},{n}", "{bbox}")
    if not names_a_tile(re.sub(r"\$\{[^{}]*\}", "", url)) and not re.search(r"(?<!\$)\{x\}", url):
        url = url.replace("${", "{")
    parts = PLACEHOLDER.split(url)
    choices: dict[int, Sequence[str]] = {}
    for at in range(1, len(parts), 2):
        name = parts[at]
        if listed := subdomains if _our_name(name) == "s" else _choices(name):
            choices[at], parts[at] = listed, "{s}"
        elif name.lower() == "layer" and layer:
            parts[at] = quote(layer, safe=":,")
        else:
            parts[at] = _respelled(name)
    count = min(max(map(len, choices.values()), default=1), MAX_MIRRORS)
    mirrors = (
        "".join(choices[at][n % len(choices[at])] if at in choices else part for at, part in each)
        for n in range(count)
        for each in [enumerate(parts)]
    )
    return Template("".join(parts), tuple(mirrors))


def names_in(url: str) -> set[str]:
    """Our names for its placeholders. Any sum with the zoom counts as z."""
    names = (_our_name(name) or name for name in PLACEHOLDER.findall(url))
    return {"z" if _ZOOM.fullmatch(name) else name for name in names}


def names_a_tile(url: str) -> bool:
    used = names_in(url)
    return bool(used & {"q", BBOX} or ({"z", "x"} <= used and used & {"y", "-y", "!y"}))


def value(name: str, tile: Tile) -> str | None:
    """For a name in our spelling. None if the address has no way to name this tile."""
    z, x, y = tile
    match name:
        case "z" | "x" | "y":
            return str(getattr(tile, name))
        case "-y":
            return str((1 << z) - 1 - y)
        case "!y":  # rows counted north from the equator
            return str((1 << z) // 2 - 1 - y)
        case "q":
            return quadkey(tile) or None
        case "prefix":
            return f"{x % 16:x}{y % 16:x}"
    if zoom := _ZOOM.fullmatch(name):
        number = (int(zoom[1]) - z if zoom[1] else z) + int(zoom[2] or 0)
        return str(number) if number >= 0 else None
    (west, north), (east, south) = mercator_corner(tile), mercator_corner(Tile(z, x + 1, y + 1))
    return ",".join(
        f"{metres:.8f}".rstrip("0").rstrip(".") for metres in (west, south, east, north)
    )


def _zooms(low: str | None, high: str | None) -> Extent:
    top = min(int(high[:3]), MAX_ZOOM) if high and high.isdecimal() else MAX_ZOOM
    return Extent(min(int(low[:3]), top) if low and low.isdecimal() else 0, top)


def _our_name(name: str) -> str | None:
    name = name.lower()
    return name.replace("zoom", "z") if _ZOOM.fullmatch(name) else _NAMES.get(name)


def _choices(name: str) -> list[str]:
    if name.lower().startswith("switch:"):
        return name.partition(":")[2].split(",")
    if not _RANGE.fullmatch(name):
        return []
    first, last = name.split("-")
    if first.isdecimal():
        return [str(n).zfill(len(first)) for n in range(int(first), int(last) + 1)]
    return [chr(n) for n in range(ord(first), ord(last) + 1)]


def _decoded(found: re.Match[str]) -> str:
    name = unquote(found[2])
    is_known = name.lower() in (*_CONSTANTS, *_HINTS) or _our_name(name) or _choices(name)
    return unquote(found[0]) if is_known else found[0]


def _respelled(name: str) -> str:
    if ours := _our_name(name):
        return f"{{{ours}}}"
    if name.lower() in _CONSTANTS:
        return _CONSTANTS[name.lower()]
    name = re.split("[(:]", name)[0][:16]  # what follows may be a secret
    if hint := _HINTS.get(name.lower()):
        raise ConfigError(f"upstream.url has {{{name}}}, which needs a value: {hint}")
    guess = nearest(name.lower(), list(_NAMES), cutoff=0.7)
    hint = f"did you mean {{{_NAMES[guess]}}}?" if guess else "write its value in its place"
    raise ConfigError(f"upstream.url has the unknown placeholder {{{name}}}; {hint}")
