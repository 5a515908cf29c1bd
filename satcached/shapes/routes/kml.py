"""KML: points, lines, tracks, polygons, models and ground overlays."""

import math
import re
from collections.abc import Collection
from pathlib import PurePosixPath

from satcached.base.errors import Invalid
from satcached.base.xml_reader import XmlHandler
from satcached.geo.track import Position, Track
from satcached.shapes.collector import (
    MAX_PATHS,
    MAX_POINTS,
    ShapeCollector,
    number,
    quick_position,
    too_many_paths,
    too_many_points,
)

MAX_TEXT_LENGTH = 100_000
NEAR_DEGREES = 5

_SHAPES = {"Point", "LineString", "LinearRing", "Track", "LatLonQuad"}
_VALUES = {
    "north",
    "south",
    "east",
    "west",
    "rotation",
    "longitude",
    "latitude",
    "href",
    "address",
    "interpolate",
}
_WITH_VALUES = {"LatLonBox", "Location", "NetworkLink", "Placemark", "MultiTrack"}
_WITH_TEXT = {"coordinates", "coord", *_VALUES}
_SPACED_COMMA = re.compile(r"\s+,\s*|,\s+")


class KmlReader(XmlHandler):
    """The reader of a KML file's elements."""

    kind = "KML"
    tags = frozenset({"Polygon", "innerBoundaryIs", *_SHAPES, *_WITH_VALUES, *_WITH_TEXT})

    def __init__(self, collector: ShapeCollector, beside: Collection[str]) -> None:
        self._collector = collector
        self._beside = {PurePosixPath(name).name for name in beside}
        self._text: str | None = None  # None outside the elements whose text is used.
        self._in_coordinates = self._in_polygon = self._in_hole = self._has_shape = False
        self._values: dict[str, str] = {}
        self._track = Track()
        self._track_end: Position | None = None
        self._outlines: list[Track] = []
        self._holes: list[Track] = []

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        if tag in _WITH_TEXT:
            self._text, self._in_coordinates = "", tag == "coordinates"
        elif tag in _SHAPES:
            self._track = Track()
        elif tag == "Polygon":
            self._in_polygon, self._outlines, self._holes = True, [], []
        elif tag == "innerBoundaryIs":
            self._in_hole = True
        else:
            self._values, self._has_shape, self._track_end = {}, False, None

    def text(self, content: str) -> None:
        if self._text is None:
            return
        self._text += content
        if len(self._text) <= MAX_TEXT_LENGTH:
            return
        if not self._in_coordinates:
            self._text = self._text[:MAX_TEXT_LENGTH]
            return
        # The last tuple may go on in the next piece of text.
        *tuples, last = _SPACED_COMMA.sub(",", self._text).split() or [""]
        if len(last) > MAX_TEXT_LENGTH:
            raise Invalid("KML coordinates must be longitude,latitude, with spaces between pairs.")
        self._add_tuples(tuples)
        self._text = last + " " * self._text[-1].isspace()

    def end(self, tag: str) -> None:
        if tag in _WITH_TEXT:
            text, self._text = self._text or "", None
            if tag == "coordinates":
                self._add_tuples(_SPACED_COMMA.sub(",", text).split())
            elif tag != "coord":
                self._values[tag] = text.strip()
            elif parts := text.split():
                self._add_tuples([",".join(parts) if "," not in text else "".join(parts)])
        elif tag in _SHAPES:
            self._end_shape(tag)
        elif tag == "innerBoundaryIs":
            self._in_hole = False
        elif tag == "Polygon":
            self._in_polygon = False
            for outline in self._outlines:
                # With several outlines, a hole might cut into the wrong one.
                self._collector.add_polygon(outline, *self._holes * (len(self._outlines) == 1))
        else:
            self._end_values(tag)

    def _add_tuples(self, tuples: list[str]) -> None:
        for each in tuples:
            parts = each.rstrip(",").split(",")
            if len(parts) in (2, 3) or _has_extra_numbers(parts):
                self._track.append(*quick_position(parts[1], parts[0], "coordinates"))
            elif len(parts) % 3 == 0 and "." in parts[0]:  # Some tools part tuples by commas too.
                self._add_tuples([",".join(parts[at : at + 3]) for at in range(0, len(parts), 3)])
            else:
                raise Invalid(
                    f"KML coordinates {each[:60]!r} must be longitude,latitude with decimal points."
                )
        if len(self._track.lons) > MAX_POINTS:
            raise too_many_points()

    def _end_shape(self, tag: str) -> None:
        track, self._track = self._track, Track()
        self._has_shape = self._has_shape or bool(track)
        if tag == "Point":
            for point in track:
                self._collector.add_point(point)
        elif tag == "LatLonQuad":
            self._collector.add_polygon(track, label="overlay")
        elif tag == "LineString":
            self._collector.add_line(track)
        elif tag == "Track":
            self._collector.add_line(track, label="track")
            # A MultiTrack says whether its tracks are joined.
            if track and self._track_end and self._values.get("interpolate") in ("1", "true"):
                self._collector.add_line([self._track_end, track[0]], label=None)
            self._track_end = track[-1] if track else self._track_end
        elif not self._in_polygon:
            self._collector.add_polygon(track)
        else:
            (self._holes if self._in_hole else self._outlines).append(track)
            if len(self._holes) + len(self._outlines) > MAX_PATHS:
                raise too_many_paths()

    def _end_values(self, tag: str) -> None:
        values, self._values = self._values, {}
        if tag == "LatLonBox":
            self._collector.add_polygon(_corners(values), label="overlay", short_edges=False)
        elif tag == "Location":
            lat, lon = values.get("latitude", ""), values.get("longitude", "")
            self._collector.add_point(quick_position(lat, lon, tag), label="model")
        elif tag == "NetworkLink":
            # A link's query may hold a key, and what comes before its host a password.
            link = re.sub(r"[?#].*|(?<=//)[^/]*@", "", values.get("href", ""), flags=re.DOTALL)
            if "://" in link or PurePosixPath(link).name not in self._beside:
                self._collector.warn(
                    f"The network link to {link[:100]!r} was not followed, so its shapes are not "
                    "covered. Open it, save what it shows as KML, and use that file."
                )
        elif (address := values.get("address")) and not self._has_shape:
            self._collector.warn(
                f"{address[:60]!r} has an address but no position: it is not covered."
            )


def _has_extra_numbers(parts: list[str]) -> bool:
    """Some tools add a time or a speed after the height.

    Not to be taken for it: decimal commas, and two positions that are parted by a comma.
    """
    if len(parts) not in (4, 5) or "." not in parts[0] + parts[1]:
        return False
    try:
        lon, lat, third, fourth = map(float, parts[:4])
    except ValueError:
        return False
    return abs(third - lon) > NEAR_DEGREES or abs(fourth - lat) > NEAR_DEGREES or third == 0


def _corners(box: dict[str, str]) -> list[Position]:
    """Of an overlay's box, which is turned anticlockwise about its middle."""
    west, south = quick_position(box.get("south", ""), box.get("west", ""), "LatLonBox")
    east, north = quick_position(box.get("north", ""), box.get("east", ""), "LatLonBox")
    east += 360 * (east < west)
    corners = [(west, south), (east, south), (east, north), (west, north)]
    if not (angle := math.radians(number(box.get("rotation") or 0, "<rotation>"))):
        return corners
    if not math.isfinite(angle):
        raise Invalid("<rotation> must be a number of degrees.")
    middle_lon, middle_lat = (west + east) / 2, (south + north) / 2
    scale = max(0.01, math.cos(math.radians(middle_lat)))
    turn = complex(math.cos(angle), math.sin(angle))
    turned = (complex((lon - middle_lon) * scale, lat - middle_lat) * turn for lon, lat in corners)
    return [(middle_lon + p.real / scale, max(-90, min(90, middle_lat + p.imag))) for p in turned]
