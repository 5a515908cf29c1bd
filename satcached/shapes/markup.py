"""XML files, read as a stream of elements by the reader of their kind."""

from collections.abc import Collection
from typing import Protocol
from xml.parsers import expat

from satcached.base.errors import Invalid, TooLarge
from satcached.shapes import gpx, kml, other_kinds, rtz
from satcached.shapes.collector import ShapeCollector
from satcached.shapes.textfile import TextFile

MAX_DEPTH = 64
MAX_TAG_BYTES = 4_000_000


class Reader(Protocol):
    """Tags have no namespace prefix: real files often use one that they never declare."""

    kind: str
    tags: frozenset[str]  # It is told of no others.

    def start(self, tag: str, attributes: dict[str, str]) -> None: ...
    def end(self, tag: str) -> None: ...


def read(file: TextFile, collector: ShapeCollector, beside: Collection[str] = ()) -> str:
    """`beside` names the other files of the archive that this one came from."""
    parser = expat.ParserCreate("utf-8")
    parser.buffer_text = True
    reader: Reader
    tags: dict[str, str] = {}  # By their names as written; "" for those of no interest.
    depth = 0

    def start_root(name: str, attributes: dict[str, str]) -> None:
        nonlocal reader
        match root := name.rpartition(":")[2]:
            case "gpx":
                reader = gpx.GpxReader(collector)
            case "kml" | "Document" | "Folder" | "Placemark":
                reader = kml_reader = kml.KmlReader(collector, beside)
                parser.CharacterDataHandler = kml_reader.text
            case "route":
                reader = rtz.RtzReader(collector)
            case _:
                other_kinds.refuse_xml(root)
        parser.StartElementHandler = start
        start(name, attributes)

    def start(name: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        depth += 1
        if depth > MAX_DEPTH:
            raise TooLarge(f"The XML is nested over {MAX_DEPTH} deep.")
        if (tag := tags.get(name)) is None:
            tag = name.rpartition(":")[2]
            tags[name] = tag = tag if tag in reader.tags else ""
            if len(tags) > 10_000:
                raise TooLarge("The XML has over 10,000 kinds of element.")
        if tag:
            reader.start(tag, attributes)

    def end(name: str) -> None:
        nonlocal depth
        depth -= 1
        if tag := tags[name]:
            reader.end(tag)

    def refuse_entities(*_: object) -> None:
        raise Invalid("XML that declares entities is not read; export the file again.")

    parser.StartElementHandler, parser.EndElementHandler = start_root, end
    parser.EntityDeclHandler = refuse_entities
    fed = 0
    try:
        for chunk in file.chunks():
            data = (chunk if fed else chunk.lstrip()).encode()
            parser.Parse(data, False)
            fed += len(data)
            if fed - parser.CurrentByteIndex > MAX_TAG_BYTES:
                raise Invalid("broken XML (a tag or a comment does not end).")
        parser.Parse(b"", True)
    except expat.ExpatError as error:
        cause = expat.ErrorString(error.code)
        if cause in ("no element found", "unclosed token"):
            cause = "it ends too soon; the file may be cut off"
        raise Invalid(f"line {error.lineno}: broken XML ({cause}).") from None
    except Invalid as error:
        raise type(error)(f"line {parser.CurrentLineNumber}: {error}") from None
    return reader.kind
