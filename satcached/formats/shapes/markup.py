"""GPX and KML."""

import re
from typing import Any
from xml.etree.ElementTree import Element, TreeBuilder
from xml.sax import ContentHandler, SAXParseException

import defusedxml.sax

from satcached.errors import Invalid, TooLarge
from satcached.formats.shapes.sketch import Sketch, position
from satcached.geo.tile import LonLat

MAX_DEPTH = 64
MAX_ELEMENTS = 400_000
# Heights, times and sensor readings are most of a track's elements, and none of its shape.
_NOT_KEPT = {"ele", "time", "extensions", "when", "ExtendedData", "description", "Style"}


def read(source: str, sketch: Sketch) -> str:
    root = _parse(source)
    if root.tag == "gpx":
        _read_gpx(root, sketch)
        return "GPX"
    if root.tag in ("kml", "Document", "Folder", "Placemark"):
        _read_kml(root, sketch)
        return "KML"
    raise Invalid(f"This XML is neither GPX nor KML: it begins with <{root.tag[:40]}>.")


class _Tree(ContentHandler):
    """Drops namespace prefixes: real files often use one that they never declare."""

    def __init__(self) -> None:
        self.builder = TreeBuilder()
        self._depth = self._skipped_depth = self._count = 0

    def startElement(self, name: str, attrs: Any) -> None:
        tag = name.rpartition(":")[2]
        if self._skipped_depth or (self._depth and tag in _NOT_KEPT):
            self._skipped_depth += 1
            return
        self._depth, self._count = self._depth + 1, self._count + 1
        if self._depth > MAX_DEPTH or self._count > MAX_ELEMENTS:
            raise TooLarge(f"The XML is over {MAX_DEPTH} deep, or has {MAX_ELEMENTS:,} elements.")
        self.builder.start(tag, dict(attrs))

    def endElement(self, name: str) -> None:
        if self._skipped_depth:
            self._skipped_depth -= 1
        else:
            self._depth -= 1
            self.builder.end(name.rpartition(":")[2])

    def characters(self, content: str) -> None:
        if not self._skipped_depth:
            self.builder.data(content)


def _parse(source: str) -> Element:
    tree = _Tree()
    decoded = re.sub(r"<\?xml\s[^>]{0,200}>", "", source, count=1)  # its encoding is spent
    try:
        defusedxml.sax.parseString(decoded.encode(), tree)
    except SAXParseException as error:
        raise Invalid(f"line {error.getLineNumber()}: broken XML ({error.getMessage()}).") from None
    except defusedxml.DefusedXmlException:
        raise Invalid("XML that declares entities is not read; export the file again.") from None
    except (LookupError, ValueError):
        raise Invalid("The XML's declaration is broken.") from None
    return tree.builder.close()


def _read_gpx(root: Element, sketch: Sketch) -> None:
    def points(parent: Element, tag: str) -> list[LonLat]:
        return [
            position(point.get("lat", ""), point.get("lon", ""), f"<{tag}> number {count}")
            for count, point in enumerate(parent.iter(tag), 1)
        ]

    for point in points(root, "wpt"):
        sketch.add_point(point)
    for line, tag in (("rte", "rtept"), ("trkseg", "trkpt")):
        for element in root.iter(line):
            sketch.add_line(points(element, tag))


def _read_kml(element: Element, sketch: Sketch) -> None:
    if element.tag == "Polygon":
        holes = element.findall("innerBoundaryIs/LinearRing")
        for outline in element.findall("outerBoundaryIs/LinearRing"):
            sketch.add_polygon(*map(_coordinates, (outline, *holes)))
    elif element.tag == "LinearRing":
        sketch.add_polygon(_coordinates(element))
    elif element.tag in ("LineString", "Point"):
        sketch.add_line(_coordinates(element))
    elif element.tag == "Track":
        coords = ((coord.text or "").split() for coord in element.iter("coord"))
        sketch.add_line(_tuple(parts) for parts in coords if parts)
    else:
        for child in element:
            _read_kml(child, sketch)


def _coordinates(element: Element) -> list[LonLat]:
    spaced = " ".join(element.findtext("coordinates", "").split())
    tuples = spaced.replace(", ", ",").replace(" ,", ",").split()
    return [_tuple(each.rstrip(",").split(",")) for each in tuples]


def _tuple(parts: list[str]) -> LonLat:
    where = f"KML coordinates {','.join(parts)[:60]!r}"
    if len(parts) not in (2, 3):
        raise Invalid(f"{where} must be longitude,latitude with decimal points.")
    return position(parts[1], parts[0], where)
