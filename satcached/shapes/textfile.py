"""A file of any size read as text, a piece at a time."""

import codecs
import io
import re
from collections import Counter
from collections.abc import Iterator
from typing import IO

from satcached.base import text
from satcached.base.errors import Invalid, TooLarge
from satcached.config.units import format_size

CHUNK = 1 << 18
START_LENGTH = 10_000
MAX_LINE_LENGTH = 8_000_000

_NULS = re.compile("\0+")


class TextFile:
    """Only numbers and keywords matter, so text that is not Unicode is taken as Windows-1252."""

    def __init__(self, file: IO[bytes], size: int) -> None:
        self._file, self.size = file, size
        file.seek(0)
        self.head = file.read(CHUNK)
        self.encoding = text.encoding_of(self.head)
        self.has_gap = False  # NULs were met with text on both sides.
        if self.encoding == "utf-8" and not self._is_utf8():
            self.encoding = "cp1252"
        self.start = next(filter(None, map(str.lstrip, self.chunks("\n"))), "")[:START_LENGTH]

    def count(self, *words: str) -> Counter[str]:
        """How often each occurs, or slightly less. It is quick enough to come before reading."""
        encoding = self.encoding
        if encoding in ("utf-16", "utf-32"):
            encoding += "-le" if self.head.startswith(b"\xff") else "-be"
        counts: Counter[str] = Counter()
        for data in self._bytes():
            counts.update({word: data.count(word.encode(encoding)) for word in words})
        return counts

    def chunks(self, for_nuls: str = "", encoding: str | None = None) -> Iterator[str]:
        """With "\\n" line ends. A logger that loses power leaves a run of NULs in its file."""
        decoder = codecs.getincrementaldecoder(encoding or self.encoding)("replace")
        lines = io.IncrementalNewlineDecoder(decoder, translate=True)
        after_text = after_nuls = False
        for data in self._bytes():
            chunk = lines.decode(data, final=not data).replace("\ufeff", "").replace("\x1a", "")
            for index, part in enumerate(parts := _NULS.split(chunk) if "\0" in chunk else [chunk]):
                after_nuls = after_nuls or (after_text and index > 0)
                if part and not part.isspace():
                    after_text, self.has_gap = True, after_nuls
            yield for_nuls.join(parts)

    def lines(self) -> Iterator[str]:
        """Each with its line end."""
        rest = ""
        for chunk in self.chunks("\n"):
            *lines, rest = (rest + chunk).split("\n")
            if len(rest) > MAX_LINE_LENGTH:
                raise TooLarge(f"The file has a line of over {format_size(MAX_LINE_LENGTH)}.")
            for line in lines:
                yield line + "\n"
        if rest:
            yield rest

    def whole(self, max_bytes: int) -> str:
        if self.size > max_bytes:
            raise TooLarge(
                f"The file is too large. The limit for its kind is {format_size(max_bytes)}."
            )
        return "".join(self.chunks())

    def _is_utf8(self) -> bool:
        decoder = codecs.getincrementaldecoder("utf-8")()
        try:
            for data in self._bytes():
                decoder.decode(data)
        except UnicodeDecodeError:
            return False
        return True

    def _bytes(self) -> Iterator[bytes]:
        """The last piece is empty."""
        self._file.seek(3 if self.head.startswith(codecs.BOM_UTF8) else 0)
        while data := self._file.read(CHUNK):
            yield data
        yield b""


def read_whole(file: IO[bytes], max_bytes: int) -> bytes:
    file.seek(0)
    if len(data := file.read(max_bytes + 1)) > max_bytes:
        raise TooLarge(
            f"The file is too large. The limit for its kind is {format_size(max_bytes)}."
        )
    if not data:
        raise Invalid("The file is empty.")
    return data
