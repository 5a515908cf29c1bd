"""The capabilities of a WMS or WMTS: their XML, and the choice of a layer and a format."""

import re
from collections.abc import Iterable, Sequence
from urllib.parse import quote
from xml.etree.ElementTree import Element, TreeBuilder

from satcached.base.errors import Invalid, TooLarge
from satcached.base.text import one_line
from satcached.base.xml_reader import BrokenXml, XmlHandler, read_xml
from satcached.config.settings import UpstreamConfig
from satcached.config.units import nearest
from satcached.geo.tile import MAX_ZOOM
from satcached.http import urls
from satcached.sources.kinds import wms, wms_scales
from satcached.sources.kinds.description import MAX_ATTRIBUTION, Description, Unusable, extent_of

MAX_ELEMENTS = 100_000  # held at one time
MAX_LISTED = 20
WMS_ROOTS = ("WMS_Capabilities", "WMT_MS_Capabilities")
UNKNOWN_KIND = "is not TileJSON, nor the capabilities of a WMS or WMTS"
_WEB_PAGE = re.compile(rb"<(!doctype\s+)?html\b", re.I)


def parse(body: bytes, layer: str | None) -> Element:
    """Without namespaces. Other layers keep only names and scales: there may be thousands."""
    if _WEB_PAGE.search(body[:500]):
        raise Unusable(f"{UNKNOWN_KIND}, but a web page")
    try:
        return read_xml([body], lambda root: _Pruner(root, layer)).builder.close()
    except TooLarge:
        raise Unusable("is too large or too deep; give a URL template instead") from None
    except Invalid as error:
        fault = str(error).rstrip(".")
        if not body.lstrip().startswith((b"<", b"\xff\xfe", b"\xfe\xff")):
            raise Unusable(UNKNOWN_KIND) from None
        if isinstance(error, BrokenXml):
            raise Unusable(f"has a fault at {fault}") from None
        raise Unusable(f"is not TileJSON, nor XML that can be used ({fault})") from None
    except (ValueError, LookupError):
        raise Unusable("is XML in an encoding that cannot be read; give a URL template") from None


class _Pruner(XmlHandler):
    """A builder of the document's tree that empties each layer that is not wanted."""

    def __init__(self, root: str, layer: str | None) -> None:
        self.builder = TreeBuilder()
        self._name_tag = _layer_name_tag(root)
        self._wanted = {layer, *layer.split(",")} if layer else set()
        self._held = 0

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        self._held += 1
        if self._held > MAX_ELEMENTS:
            raise TooLarge(f"The XML has over {MAX_ELEMENTS:,} elements.")
        self.builder.start(tag, {name.rpartition(":")[2]: v for name, v in attributes.items()})

    def text(self, text: str) -> None:
        self.builder.data(text)

    def end(self, tag: str) -> None:
        element = self.builder.end(tag)
        if tag == "Layer" and element.find("Layer") is None:
            name = text(element, self._name_tag)
            self._wanted = self._wanted or {name} - {""}
            if name not in self._wanted:
                kept = [child for child in element if child.tag in wms_scales.TAGS]
                kept += element.findall(self._name_tag)[:1]
                self._held -= sum(1 for _ in element.iter()) - 1 - len(kept)
                element[:] = kept


def _layer_name_tag(root: str) -> str:
    """A WMS layer may have an Identifier too, but that names its data in some catalogue."""
    return "Name" if root in WMS_ROOTS else "Identifier"


def text(element: Element, path: str) -> str:
    return (element.findtext(path) or "").strip()


def texts(element: Element, path: str) -> list[str]:
    return [(found.text or "").strip() for found in element.iterfind(path)]


def numbers(words: Iterable[str]) -> list[float]:
    try:
        return [float(word) for word in words]
    except ValueError:
        return []


def name_of(element: Element) -> str:
    return text(element, "Identifier")


def listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - MAX_LISTED} more" if len(names) > MAX_LISTED else ""
    return ", ".join(one_line(name[:100]) for name in names[:MAX_LISTED]) + more


def choose_layer(root: Element, wanted: str | None) -> Element:
    tag = _layer_name_tag(root.tag)
    layers = {text(layer, tag): layer for layer in root.iter("Layer") if text(layer, tag)}
    if not layers:
        raise Unusable("names no layer")
    if wanted is None and len(layers) == 1:
        (wanted,) = layers
    if wanted is None:
        raise Unusable(f"has several layers; set upstream.layer to one of {listed([*layers])}")
    if wanted not in layers:
        guess = nearest(wanted, [*layers])
        hint = f"did you mean {listed([guess])}? " if guess else ""
        raise Unusable(
            f"has no layer {wanted[:100]!r}; {hint}upstream.layer may be {listed([*layers])}"
        )
    return layers[wanted]


def choose_format(offered: Sequence[str], config: UpstreamConfig) -> str:
    liked = ["png", "webp", "jpeg"] if wms.wants_png(config) else ["jpeg", "jpg", "png", "webp"]
    for word in (*liked, "gif", "avif", "vector-tile", "protobuf", "pbf", "mvt"):
        if matches := [name for name in offered if word in name.lower()]:
            return min(matches, key=len)  # not "image/png; mode=8bit"
    raise Unusable(f"offers no format that can be stored, only {listed(offered) or 'none'}")


def read_wms(root: Element, url: str, wanted: str | None, config: UpstreamConfig) -> Description:
    """Maps are asked for at `url`: the address in the document is often an internal one."""
    families = wms_families(root, wanted)
    layers, family = [each[0] for each in families], families[0]
    systems = " ".join(s for each in family for tag in ("CRS", "SRS") for s in texts(each, tag))
    usable = sorted(filter(wms.is_mercator, systems.split()), key=lambda s: "3857" not in s)
    if not usable:
        raise Unusable(f"does not offer that layer in EPSG:3857, only in {listed(systems.split())}")
    offered = texts(root, "Capability/Request/GetMap/Format")
    url = urls.with_parameters(
        url,
        VERSION="1.3.0" if root.tag == "WMS_Capabilities" else "1.1.1",
        LAYERS=quote(",".join(text(layer, "Name") for layer in layers), safe=":,"),
        FORMAT=urls.parameters(url).get("format") or quote(choose_format(offered, config)),
        CRS=quote(usable[0], safe=":"),
    )
    bounds = next(filter(None, map(_wms_bounds, family)), []) if len(layers) == 1 else []
    credit = next(filter(None, (text(each, "Attribution/Title") for each in family)), "")
    if not (zooms := wms_zooms(root, families, wms.pixels(url))):
        raise Unusable(
            "gives that layer a scale range that holds no zoom; to ask for it all the same,"
            " give the address without REQUEST=GetCapabilities"
        )
    return Description(
        (wms.template(url, config),),
        extent_of(min(zooms), max(zooms), bounds),
        credit[:MAX_ATTRIBUTION] or None,
        empty_zooms=tuple(z for z in range(MAX_ZOOM + 1) if z not in zooms),
    )


def wms_families(root: Element, wanted: str | None) -> list[list[Element]]:
    """Each wanted layer, followed by those around it, from which it inherits."""
    layers = [choose_layer(root, name) for name in (wanted.split(",") if wanted else [None])]
    parents = {child: parent for parent in root.iter("Layer") for child in parent.findall("Layer")}
    families = [[layer] for layer in layers]
    for family in families:
        while family[-1] in parents:
            family.append(parents[family[-1]])
    return families


def wms_zooms(root: Element, families: list[list[Element]], pixels: int) -> set[int]:
    return {z for each in families for z in wms_scales.zooms_drawn(root, each, pixels)}


def _wms_bounds(layer: Element) -> list[float]:
    if (box := layer.find("LatLonBoundingBox")) is not None:
        return numbers(box.get(name, "") for name in ("minx", "miny", "maxx", "maxy"))
    sides = "westBoundLongitude southBoundLatitude eastBoundLongitude northBoundLatitude"
    return numbers(text(layer, f"EX_GeographicBoundingBox/{side}") for side in sides.split())
