"""Reads untrusted XML as a stream of elements, with limits and without entities."""

from collections.abc import Callable, Iterable
from typing import TypeVar
from xml.parsers import expat

from satcached.base.errors import Invalid, TooLarge

MAX_DEPTH = 64
MAX_TAG_BYTES = 4_000_000
MAX_KINDS_OF_ELEMENT = 10_000

_CAUSES = {
    expat.errors.XML_ERROR_NO_ELEMENTS: "it ends too soon; the file may be cut off",
    expat.errors.XML_ERROR_UNCLOSED_TOKEN: "it ends too soon; the file may be cut off",
    expat.errors.XML_ERROR_INVALID_TOKEN: "a character is not allowed there, such as a bare & or <",
}


class BrokenXml(Invalid):
    """XML that is not well formed."""


class XmlHandler:
    """What is told of a document's elements.

    Tags have no namespace prefix: real files often use one that they never declare.
    """

    tags: frozenset[str] | None = None  # If given, it is told of no others.

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        """An element begins."""

    def text(self, text: str) -> None:
        """A piece of the text between tags."""

    def end(self, tag: str) -> None:
        """An element ends."""


H = TypeVar("H", bound=XmlHandler)


def read_xml(
    chunks: Iterable[bytes], handler_for: Callable[[str], H], encoding: str | None = None
) -> H:
    """Feeds the handler that is made for the root's tag, and returns it. Raises Invalid.

    `encoding` overrides the one that the document names.
    """
    parser = expat.ParserCreate(encoding)
    parser.buffer_text = True
    handler: H
    tags: dict[str, str] = {}  # By their names as written; "" for those of no interest.
    depth = 0

    def start_root(name: str, attributes: dict[str, str]) -> None:
        nonlocal handler
        handler = handler_for(name.rpartition(":")[2])
        if type(handler).text is not XmlHandler.text:  # a call for each would slow a long track
            parser.CharacterDataHandler = handler.text
        parser.StartElementHandler = start
        start(name, attributes)

    def start(name: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        depth += 1
        if depth > MAX_DEPTH:
            raise TooLarge(f"The XML is nested over {MAX_DEPTH} deep.")
        if (tag := tags.get(name)) is None:
            tag = name.rpartition(":")[2]
            tags[name] = tag = tag if handler.tags is None or tag in handler.tags else ""
            if len(tags) > MAX_KINDS_OF_ELEMENT:
                raise TooLarge(f"The XML has over {MAX_KINDS_OF_ELEMENT:,} kinds of element.")
        if tag:
            handler.start(tag, attributes)

    def end(name: str) -> None:
        nonlocal depth
        depth -= 1
        if tag := tags[name]:
            handler.end(tag)

    def refuse_entities(*_: object) -> None:
        raise Invalid("XML that declares entities is not read; export the file again.")

    parser.StartElementHandler, parser.EndElementHandler = start_root, end
    parser.EntityDeclHandler = refuse_entities
    fed = blank_lines = indent = 0
    try:
        for chunk in chunks:
            data = chunk if fed else chunk.lstrip()  # expat allows no space before <?xml
            if blank := chunk[: len(chunk) - len(data)]:
                blank_lines += blank.count(b"\n")
                indent = len(blank.rpartition(b"\n")[2])
            parser.Parse(data, False)
            fed += len(data)
            if fed - parser.CurrentByteIndex > MAX_TAG_BYTES:
                raise Invalid("broken XML (a tag or a comment does not end).")
        parser.Parse(b"", True)
    except expat.ExpatError as error:
        cause = expat.ErrorString(error.code)
        column = error.offset + 1 + indent * (error.lineno == 1)
        place = f"line {blank_lines + error.lineno}, column {column}"
        raise BrokenXml(f"{place}: broken XML ({_CAUSES.get(cause, cause)}).") from None
    except Invalid as error:
        raise type(error)(f"line {blank_lines + parser.CurrentLineNumber}: {error}") from None
    return handler
