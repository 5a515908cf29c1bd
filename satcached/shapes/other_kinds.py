"""Kinds of file that are known but not read, each refused with the way to convert it."""

import re
from collections.abc import Collection

from satcached.base.errors import Invalid
from satcached.media import offline_packs

KINDS = (
    "GeoJSON, GPX, KML, KMZ, RTZ, a QGroundControl plan, a QGC WPL file, a DJI or Mission Planner "
    "file, CSV, NMEA, WKT, a shapefile, a GeoPackage, or a zip of these"
)

_GPSBABEL = "Convert it to GPX: gpsbabel -i {} -f FILE -o gpx -F out.gpx"
_OGR = "Convert it to GeoJSON: ogr2ogr -t_srs EPSG:4326 out.geojson FILE"
_SPREADSHEET = ("a spreadsheet or an office document", "Save it as CSV.")
_TILES = "To put its tiles on board, use `satcached import`."

_BY_START = (
    (rb"[\x0c\x0e].{7}\.FIT", "a Garmin FIT file", _GPSBABEL.format("garmin_fit")),
    (rb"A[A-Z0-9]{3}[^\n]*\n(?:[^\n]*\n){0,20}?H[FO]DTE", "an IGC log", _GPSBABEL.format("igc")),
    (rb"MsRc[fd]\0", "a Garmin GDB file", _GPSBABEL.format("gdb")),
    (rb"OziExplorer ", "an OziExplorer file", _GPSBABEL.format("ozi")),
    (rb"ULog\x01\x12\x35", "a PX4 ULog", "Convert it to KML: ulog2kml FILE"),
    (rb"\xa3\x95\x80|FMT, ?128,", "an ArduPilot log", "Convert it to GPX in Mission Planner."),
    (
        rb"\x00[\x04-\x07].{6}[\xfd\xfe]",
        "a MAVLink telemetry log",
        "Convert it to GPX: mavtogpx.py FILE",
    ),
    (rb"fgb\x03", "a FlatGeobuf file", _OGR),
    (rb"PAR1", "a Parquet file", _OGR),
    (rb"\s*0\r?\nSECTION\r?\n", "a DXF drawing", _OGR),
    (rb"\xd0\xcf\x11\xe0", *_SPREADSHEET),
    (rb"PMTiles\x03", "a PMTiles file", _TILES),
    (rb"7z\xbc\xaf|Rar!\x1a|\xfd7zXZ|BZh[1-9]1AY|.{257}ustar", "an archive", "Unpack it first."),
    (
        rb"\x03.{3}.{4}.{4}\0\0.{18}\w|(?:PROJCS|GEOGCS)\[",
        "one part of a shapefile",
        "Give the .shp file, or a zip of all the parts.",
    ),
)
_BY_ROOT = {
    "TrainingCenterDatabase": ("a Garmin TCX file", _GPSBABEL.format("gtrnctr")),
    "flight-plan": ("a Garmin FPL flight plan", "Export the route as GPX."),
    "osm": ("OpenStreetMap data", _GPSBABEL.format("osm")),
    "loc": ("a geocaching LOC file", _GPSBABEL.format("geo")),
    "FeatureCollection": ("a GML file", _OGR),
    "Dataset": ("an S-100 data set, such as an S-421 route", "Export the route as RTZ or GPX."),
    "DataSet": ("an S-421 route", "Export the route as RTZ or GPX."),
    "Workbook": _SPREADSHEET,
}


def refuse_if_known(head: bytes) -> None:
    offline_packs.refuse_by_start(head)
    for pattern, kind, advice in _BY_START:
        if re.match(pattern, head[:4000], re.DOTALL):
            raise _refusal(kind, advice)


def refuse_if_document(member_names: Collection[str]) -> None:
    offline_packs.refuse_by_members(member_names)
    if "[Content_Types].xml" in member_names or "META-INF/manifest.xml" in member_names:
        raise _refusal(*_SPREADSHEET)


def unknown_xml(root: str) -> Invalid:
    if root in _BY_ROOT:
        return _refusal(*_BY_ROOT[root])
    return Invalid(f"This XML is neither GPX nor KML nor RTZ: it begins with <{root[:40]}>.")


def _refusal(kind: str, advice: str) -> Invalid:
    return Invalid(f"This is {kind}, which is not read as a route or an area. {advice}")
