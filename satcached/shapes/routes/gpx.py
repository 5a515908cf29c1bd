"""GPX: waypoints, routes and tracks."""

from satcached.base.xml_reader import XmlHandler
from satcached.geo.track import Track
from satcached.shapes.collector import MAX_POINTS, ShapeCollector, quick_position, too_many_points

_LINES = {"rte": "route", "trk": "track", "trkseg": "track"}


class GpxReader(XmlHandler):
    """The reader of a GPX file's elements."""

    kind = "GPX"
    # Garmin's rpt are the bends of the road that leads on from a route's point.
    tags = frozenset({"wpt", "rtept", "rpt", "trkpt", "gpx", *_LINES})

    def __init__(self, collector: ShapeCollector) -> None:
        self._collector = collector
        self._line = Track()
        self._without_fix = 0

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        if tag in _LINES or tag == "gpx":
            return
        lon, lat = quick_position(attributes.get("lat", ""), attributes.get("lon", ""), tag)
        if tag == "wpt":
            self._collector.add_point((lon, lat), label="waypoint")
        elif lon or lat or tag == "rtept":
            self._line.append(lon, lat)
            if len(self._line.lons) > MAX_POINTS:
                raise too_many_points()
        else:
            self._without_fix += 1

    def end(self, tag: str) -> None:
        if tag in _LINES or tag == "gpx":
            self._collector.add_line(self._line, label=_LINES.get(tag, "track"))
            self._line = Track()
        if tag == "gpx" and self._without_fix:
            self._collector.warn(
                f"Track points at 0,0 mean no fix, and were skipped: {self._without_fix:,}."
            )
