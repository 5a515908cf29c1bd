"""Decodes untrusted JSON, with limits on memory and depth."""

import json
import re
from typing import Any

import msgspec

from satcached.base import text
from satcached.base.errors import Invalid, TooLarge

MAX_DEPTH = 64
MAX_VALUES = 500_000

_ESCAPE = re.compile(rb"\\.", re.DOTALL)
_STRING = re.compile(rb'"[^"]*"')
_ALL_BUT_STRUCTURE = bytes(set(range(256)) - set(b'[]{},"'))
_AS_BRACKETS = bytes.maketrans(b"{}", b"[]")


def load_json(data: bytes) -> Any:
    """Also takes the byte-order marks and UTF-16 that Windows tools write."""
    if json.detect_encoding(data) != "utf-8":
        data = text.decode(data).encode()
    _check_structure(data)
    try:
        return msgspec.json.decode(data)
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise Invalid(f"Not valid JSON: {error}.") from None
    except RecursionError:
        raise Invalid(f"The JSON is nested more than {MAX_DEPTH} deep.") from None


def _check_structure(data: bytes) -> None:
    """Runs before decoding, because 5 MB of empty arrays would become 120 MB of objects."""
    if data.count(b"\\") > MAX_VALUES or data.count(b'"') > 2 * MAX_VALUES:
        raise TooLarge(f"The JSON has more than {MAX_VALUES:,} strings or escapes.")
    skeleton = _ESCAPE.sub(b"", data).translate(_AS_BRACKETS, _ALL_BUT_STRUCTURE)
    skeleton = _STRING.sub(b"", skeleton.replace(b'""', b""))
    if skeleton.count(b"[") + skeleton.count(b",") > MAX_VALUES:
        raise TooLarge(f"The JSON has more than {MAX_VALUES:,} values.")
    brackets = skeleton.replace(b",", b"")
    for _ in range(MAX_DEPTH):
        brackets = brackets.replace(b"[]", b"")  # strips the innermost level
    if b"[]" in brackets:
        raise Invalid(f"The JSON is nested more than {MAX_DEPTH} deep.")
