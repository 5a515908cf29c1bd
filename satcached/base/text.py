"""Text from files as people save them, and text made safe to show."""

import json
import re

from satcached.base.errors import Invalid

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]")


def decode(data: bytes) -> str:
    """The text of a Unicode file, with "\\n" line ends and no byte-order or end-of-file mark."""
    try:
        text = data.decode(json.detect_encoding(data))
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise Invalid(
            f"line {line} is not {error.encoding.upper()} text; save the file as UTF-8"
        ) from None
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def one_line(text: str) -> str:
    """`text` with no character that could start a new line or control a terminal."""
    return _CONTROL.sub(" ", text)
