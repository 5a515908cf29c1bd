"""JSON of any size, read a part at a time. It takes NaN and Infinity, which Python writes."""

import json
import re
from collections.abc import Iterator
from typing import Any

from satcached.base.errors import Invalid
from satcached.base.jsontext import MAX_DEPTH

WINDOW = 1 << 16
MAX_STRING_LENGTH = 8_000_000
LARGE = object()

_SPACE = re.compile(r"\s*")
_decode = json.JSONDecoder(strict=False).raw_decode


class BrokenJson(Invalid):
    pass


class JsonStream:
    """A cursor over JSON text, which holds only the part that is being read."""

    def __init__(self, chunks: Iterator[str]) -> None:
        self._chunks = chunks
        self._text, self._at = "", 0
        self._has_ended = False
        self._lines_passed = self._depth = 0

    def peek(self) -> str:
        """The next character that is not a space, or "" at the end."""
        while True:
            if len(self._text) - self._at < WINDOW and not self._has_ended:
                self._read_more()
            elif (next_one := self._text[self._at : self._at + 1]).isspace():
                self._at = _SPACE.match(self._text, self._at).end()  # type: ignore[union-attr]
            else:
                return next_one

    def value(self) -> Any:
        """The next value. LARGE stands for an array or object that must be read by `members`."""
        first = self.peek()
        while True:
            try:
                value, self._at = _decode(self._text, self._at)
            except RecursionError:
                raise Invalid(f"The JSON is nested more than {MAX_DEPTH} deep.") from None
            except ValueError:
                if first in ("[", "{"):  # If it is broken, reading its members finds where.
                    return LARGE
                if first != '"' or self._has_ended or len(self._text) > MAX_STRING_LENGTH:
                    raise self._broken("a value") from None
                self._read_more()
            else:
                return value

    def members(self) -> Iterator[str | None]:
        """An object's keys, or None for each item of an array. Read each value before the next."""
        closing = "}" if self._take("[{") == "{" else "]"
        self._depth += 1
        if self._depth > MAX_DEPTH:
            raise Invalid(f"The JSON is nested more than {MAX_DEPTH} deep.")
        separator = self._take(closing) if self.peek() == closing else ","
        while separator == ",":
            key = None
            if closing == "}":
                if self.peek() != '"':
                    raise self._broken("a name in quotes")
                key = self.value()
                self._take(":")
            yield key
            separator = self._take("," + closing)
        self._depth -= 1

    def skip(self) -> None:
        if self.value() is LARGE:
            for _ in self.members():
                self.skip()

    def _take(self, allowed: str) -> str:
        if not (found := self.peek()) or found not in allowed:
            raise self._broken(" or ".join(map(repr, allowed)))
        self._at += 1
        return found

    def _read_more(self) -> None:
        self._lines_passed += self._text.count("\n", 0, self._at)
        chunk = next(self._chunks, None)
        self._text, self._at = self._text[self._at :] + (chunk or ""), 0
        self._has_ended = chunk is None

    def _broken(self, expected: str) -> BrokenJson:
        line = 1 + self._lines_passed + self._text.count("\n", 0, self._at)
        found = self._text[self._at : self._at + 20]
        where = f"at {found!r}" if found else "but the file ends; it may be cut off"
        return BrokenJson(f"Not valid JSON: line {line}: expected {expected} {where}.")
