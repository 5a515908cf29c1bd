"""XML files, each read by the handler of its kind."""

from collections.abc import Collection

from satcached.base.xml_reader import read_xml
from satcached.shapes import gpx, kml, other_kinds, rtz
from satcached.shapes.collector import ShapeCollector
from satcached.shapes.textfile import TextFile


def read(file: TextFile, collector: ShapeCollector, beside: Collection[str] = ()) -> str:
    """`beside` names the other files of the archive that this one came from."""

    def reader_for(root: str) -> gpx.GpxReader | kml.KmlReader | rtz.RtzReader:
        match root:
            case "gpx":
                return gpx.GpxReader(collector)
            case "kml" | "Document" | "Folder" | "Placemark":
                return kml.KmlReader(collector, beside)
            case "route":
                return rtz.RtzReader(collector)
        raise other_kinds.unknown_xml(root)

    return read_xml(map(str.encode, file.chunks()), reader_for, "utf-8").kind
