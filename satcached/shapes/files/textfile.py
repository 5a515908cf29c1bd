"""A file of any size read as text, a piece at a time."""

import codecs
import io
import itertools
import math
import re
from collections import Counter
from collections.abc import Iterator
from typing import IO

import charset_normalizer

from satcached.base.errors import Invalid, TooLarge
from satcached.config.units import format_size

CHUNK = 1 << 18
START_LENGTH = 10_000
MAX_LINE_LENGTH = 8_000_000

# Only numbers, marks and keywords matter, so one Western code page stands for all. Latin-1 has a
# letter for every byte, so some encoding always fits, even a log with binary messages in it.
ENCODINGS = ("utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1")

_MARKS = ("\ufeff", "ï»¿", "\x1a")  # byte order, the same in a code page, and end of file
_NULS = re.compile("\0+")
# Some loggers fill each cell to its width with NULs. A gap is longer, or does not end a cell.
MAX_PADDING = 255
_PADDING = re.compile(
    rf'(?<!\0)\0{{1,{MAX_PADDING}}}(?="? *[,;\t|])|(?<=[^\0\n])\0{{1,{MAX_PADDING}}}(?="? *\n)'
)


class TextFile:
    """A file's text, in whichever of ENCODINGS suits it best."""

    def __init__(self, file: IO[bytes], size: int) -> None:
        self._file, self.size = file, size
        self.head = next(self._bytes())
        self.has_gap = False  # NULs were met with text on both sides.
        self.encoding = _encoding_of(self._sample())
        self.is_unicode = self.encoding.startswith("utf")
        self.start = next(filter(None, map(str.lstrip, self.chunks("\n"))), "")[:START_LENGTH]

    def count(self, *words: str) -> Counter[str]:
        """How often each occurs, or slightly less. It is quick enough to come before reading."""
        counts: Counter[str] = Counter()
        for chunk in codecs.iterdecode(self._bytes(), self.encoding, "replace"):
            counts.update({word: chunk.count(word) for word in words})
        return counts

    def chunks(self, for_nuls: str = "", encoding: str | None = None) -> Iterator[str]:
        """With "\\n" line ends. A logger that loses power leaves a run of NULs in its file."""
        decoder = codecs.getincrementaldecoder(encoding or self.encoding)("replace")
        lines = io.IncrementalNewlineDecoder(decoder, translate=True)
        after_text = after_nuls = False
        held = ""
        for data in self._bytes():
            chunk, held = held + lines.decode(data, final=not data), ""
            if "\0" in chunk:
                # Only what follows NULs tells what they are, so a part of a line is held back.
                if data and (line := chunk.rfind("\n", -START_LENGTH) + 1):
                    chunk, held = chunk[:line], chunk[line:]
                chunk = _PADDING.sub("", chunk)
            for mark in _MARKS:
                chunk = chunk.replace(mark, "")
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
            raise _too_large(max_bytes)
        return "".join(self.chunks())

    def _sample(self) -> bytes:
        """A piece that stands for the file. One of plain ASCII would say nothing of the rest."""
        telling = itertools.dropwhile(bytes.isascii, self._bytes())
        piece = b"".join(itertools.islice(telling, 2)) or self.head
        # Without blank stretches. It begins as the file does, since only there a mark counts.
        piece = self.head[:4] + piece[4:].replace(bytes(4), b"")
        # To end on two ASCII bytes, at a multiple of four, cuts no character in two.
        ends = range(len(piece) // 4 * 4, 0, -4)
        return piece[: next((end for end in ends if piece[end - 2 : end].isascii()), 0)]

    def _bytes(self) -> Iterator[bytes]:
        """The last piece is empty."""
        self._file.seek(0)
        while data := self._file.read(CHUNK):
            yield data
        yield b""


def _encoding_of(sample: bytes) -> str:
    alternate_nuls = abs(sample[::2].count(0) - sample[1::2].count(0))  # padding has no such order
    matches = charset_normalizer.from_bytes(
        sample,
        cp_isolation=list(ENCODINGS),
        # Any short text passes as Chinese in UTF-16, but each digit in UTF-16 has a NUL.
        cp_exclusion=[] if alternate_nuls > len(sample) / 5 else ["utf_16_le", "utf_16_be"],
        threshold=math.inf,  # it would take a table of numbers for noise
        language_threshold=math.inf,  # keywords are English, whatever the language
        preemptive_behaviour=False,  # a file that was saved again still names its old encoding
    )
    # They are ranked as prose, in which "Â°" looks better than "°". UTF-8 never fits by chance.
    return max(matches, key=lambda m: m.encoding == "utf_8" and not str(m).isascii()).encoding


def read_whole(file: IO[bytes], max_bytes: int) -> bytes:
    file.seek(0)
    if len(data := file.read(max_bytes + 1)) > max_bytes:
        raise _too_large(max_bytes)
    if not data:
        raise Invalid("The file is empty.")
    return data


def _too_large(max_bytes: int) -> TooLarge:
    return TooLarge(f"The file is too large. The limit for its kind is {format_size(max_bytes)}.")
