"""A WMS GetMap request as a URL template."""

from urllib.parse import quote, unquote_plus

from satcached.base.errors import ConfigError
from satcached.config.settings import UpstreamConfig
from satcached.http import urls
from satcached.sources.kinds import placeholders

# Web Mercator's names, the best first.
MERCATOR_CODES = ("3857", "900913", "102100", "102113", "3785")
# These say how a picture is asked for, and not what it shows.
_FORM = "service request version srs crs bbox width height format transparent exceptions"


def template(url: str, config: UpstreamConfig) -> str:
    """Keeps the choices of a pasted GetMap address, but for its place and projection."""
    given = urls.parameters(url)
    layers = quote(config.layer, safe=":,") if config.layer else given.get("layers")
    if not layers:
        raise ConfigError("upstream.url is a WMS request with no LAYERS; set upstream.layer")
    version = given.get("version") or ("1.1.1" if "srs" in given else "1.3.0")
    system = given.get("crs") or given.get("srs") or ""
    side = str(pixels(url))
    is_png = wants_png(config) or given.get("transparent", "").lower() == "true"
    changes = {
        "SERVICE": "WMS",
        "VERSION": version,
        "REQUEST": "GetMap",
        "LAYERS": layers,
        "STYLES": given.get("styles", ""),
        "FORMAT": given.get("format") or ("image/png" if is_png else "image/jpeg"),
        "SRS": None,
        "CRS": None,
        "WIDTH": side,
        "HEIGHT": side,
        "BBOX": f"{{{placeholders.BBOX}}}",
    }
    name = "CRS" if version.startswith("1.3") else "SRS"
    changes[name] = system if is_mercator(system) else "EPSG:3857"
    if getattr(config, "overlay", False) and "transparent" not in given:
        changes["TRANSPARENT"] = "TRUE"
    return urls.with_parameters(url, **changes)


def pixels(url: str) -> int:
    """The side of the pictures that are asked for."""
    given = urls.parameters(url)
    return 512 if given.get("width") == given.get("height") == "512" else 256


def check(url: str) -> None:
    """For a template with a box in it, which is sent as it is."""
    given = urls.parameters(url)
    system = given.get("crs") or given.get("srs")
    if system and not is_mercator(system):
        raise ConfigError("upstream.url must ask for EPSG:3857, the system of the box that is sent")


def origin(url: str, layer: str | None) -> str:
    """The same for a base address, a GetMap address and the capabilities of one layer."""
    given = urls.parameters(url)
    shown = {
        "layers": quote(layer) if layer else given.get("layers"),
        "styles": given.get("styles"),
    }
    side = "512" if pixels(url) == 512 else None
    changes: dict[str, str | None] = dict.fromkeys(_FORM.split())
    return urls.origin(urls.with_parameters(url, **changes | shown | {"width": side}))


def is_mercator(system: str) -> bool:
    return unquote_plus(system).replace("/", ":").rpartition(":")[2] in MERCATOR_CODES


def wants_png(config: UpstreamConfig) -> bool:
    """JPEG is far smaller, but has no clear pixels, and would spoil heights."""
    return bool(getattr(config, "overlay", False) or getattr(config, "encoding", None))
