"""The zooms at which a WMS draws a layer. At any other it sends an empty picture, with no error."""

import math
from collections.abc import Sequence
from xml.etree.ElementTree import Element

from satcached.geo.tile import EQUATOR_M, MAX_ZOOM
from satcached.sources.kinds.description import PIXEL_M

TAGS = ("MinScaleDenominator", "MaxScaleDenominator", "ScaleHint")
DIAGONAL_M = PIXEL_M * math.sqrt(2)
TOLERANCE = 1e-6  # a limit that is a zoom's own scale includes that zoom
# No layer ends at pixels this wide, in metres. Such a hint is a scale.
IMPLAUSIBLE_HINT = 1000


def zooms_drawn(root: Element, family: Sequence[Element], pixels: int) -> set[int]:
    """`family` is the layer, and then those around it. A group draws what its members do."""
    stated = [_limits(root, layer) for layer in family]
    least, most = (next(filter(_is_given, side), 0) for side in zip(*stated, strict=True))
    if not most or most < least:
        least, most = (0 if most else least), math.inf
    coarsest = EQUATOR_M / pixels / PIXEL_M
    zooms = {
        z
        for z in range(MAX_ZOOM + 1)
        if least * (1 - TOLERANCE) <= coarsest / 2**z <= most * (1 + TOLERANCE)
    }
    if members := family[0].findall("Layer"):
        zooms &= {z for member in members for z in zooms_drawn(root, [member, *family], pixels)}
    return zooms


def _is_given(scale: float) -> bool:
    return scale >= 0


def _limits(root: Element, layer: Element) -> list[float]:
    """The least and the greatest scale denominator. NaN for one that is not given."""
    scales = [_number(layer.findtext(tag)) for tag in TAGS[:2]]
    if (hint := layer.find("ScaleHint")) is None or any(map(_is_given, scales)):
        return scales
    hints = [_number(hint.get(side)) for side in ("min", "max")]
    scales = [diagonal / DIAGONAL_M for diagonal in hints]
    # In version 1.1.1 a hint is a pixel's diagonal, but GeoServer by default writes the scale.
    if _is_geoserver(root):
        is_diagonal = all(abs(s - round(s)) < TOLERANCE * 100 for s in scales if 0 < s < math.inf)
    else:
        is_diagonal = not (hints[0] >= IMPLAUSIBLE_HINT and hints[0].is_integer())
    return scales if is_diagonal else hints


def _is_geoserver(root: Element) -> bool:
    """By its address, or by a format that only it offers."""
    if (get_map := root.find("Capability/Request/GetMap")) is None:
        return False
    said = " ".join(f"{each.text} {each.get('href')}" for each in get_map.iter())
    return "geoserver" in said.lower() or "openlayers" in said


def _number(text: str | None) -> float:
    try:
        return float(text or "")
    except ValueError:
        return math.nan
