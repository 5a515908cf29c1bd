"""Other programs' offline maps. They are not read, but a refusal says what they are."""

import re
from collections.abc import Iterable
from sqlite3 import Connection

from satcached.base.errors import Invalid

_REFETCH = "Add its provider as an upstream, and prefetch the area."
_EXPORT = "Export the map as MBTiles or a GeoPackage, and import that."

# By the columns of the table `tiles`, which MBTiles has too.
_BY_COLUMNS = (
    ({"url_template", "pixel_ratio"}, "a MapLibre or Mapbox offline database"),
    ({"tileid", "hash", "tile"}, "a QGroundControl tile cache"),
    ({"key", "provider", "tile"}, "an osmdroid or ATAK tile cache"),
    ({"x", "y", "zoom", "type", "cachetime"}, "a GMap.NET tile cache"),
)
_BY_START = (
    (rb"mapsforge binary OSM", "a Mapsforge map"),
    (rb"\0\0\0\x04\0\0\x01\0", "a GEMF tile archive, as osmdroid uses"),
    (rb".{16}DSKIMG\0", "a Garmin map"),
)
_ARCGIS_PART = re.compile(r"(^|/)(_alllayers(/|$)|R[0-9a-f]{4,}C[0-9a-f]{4,}\.bundle$)", re.I)


def refuse_database(db: Connection) -> None:
    columns = {name for (name,) in db.execute("SELECT lower(name) FROM pragma_table_info('tiles')")}
    for needed, kind in _BY_COLUMNS:
        if columns >= needed and "tile_data" not in columns:
            raise _refusal(kind, _REFETCH)


def refuse_by_start(head: bytes) -> None:
    for pattern, kind in _BY_START:
        if re.match(pattern, head, re.DOTALL):
            raise _refusal(kind, _REFETCH)


def refuse_by_members(names: Iterable[str]) -> None:
    """For the paths in a zip or a folder."""
    if any(_ARCGIS_PART.search(name.replace("\\", "/")) for name in names):
        raise _refusal("an ArcGIS tile package or cache (.tpk, .tpkx, .vtpk)", _EXPORT)


def _refusal(kind: str, advice: str) -> Invalid:
    return Invalid(f"This is {kind}, which satcached does not read. {advice}")
