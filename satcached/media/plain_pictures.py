"""Checks of a picture's file, without the cost of making pixels.

Two give the decoder's verdict on the usual kinds of JPEG and PNG. They refuse nothing: a picture
that is not plainly sound is left to the decoder.

The others tell whether a file reaches its end, since a decoder stops as soon as it has the pixels.
Bytes after the end are allowed: some servers pad their tiles.
"""

import functools
import re
import struct
from operator import lshift

from zlib_ng import zlib_ng

JPEG_END = b"\xff\xd9"

_JPEG_HUFFMAN, _JPEG_SCAN, _JPEG_COMMENT = 0xC4, 0xDA, 0xFE
# And the baseline frame, quantization tables, the restart interval, and application data.
_JPEG_SEGMENTS = {_JPEG_HUFFMAN, _JPEG_SCAN, _JPEG_COMMENT, 0xC0, 0xDB, 0xDD, *range(0xE0, 0xF0)}
_JPEG_FRAMES = {0xC0, 0xC1, 0xC2, 0xC9, 0xCA}
_JPEG_MAX_HEADER_BYTES = 8192
_JPEG_SCAN_END = re.compile(rb"\xff[^\x00\xd0-\xd7]")  # any marker but a restart
_AC_TABLE, _LAST_DC_SYMBOL, _CODE_SHIFTS = 0x10, 15, range(15, -1, -1)

_PNG_HEADER_END, _PNG_MAX_CHUNKS = 33, 500
# Chunks that Pillow judges when it opens a picture, and the size up to which that is all.
_PNG_EARLY_CHUNKS = {b"PLTE": 768, b"tRNS": 256} | dict.fromkeys(
    (b"bKGD", b"cHRM", b"gAMA", b"iCCP", b"pHYs", b"sBIT", b"sRGB", b"tEXt", b"tIME"), 65536
)
_PNG_HEADER = struct.Struct(">IIBB2xB")
_PNG_CHANNELS = {0: 1, 2: 3, 3: 1, 4: 2, 6: 4}  # by colour type
_PNG_MAX_ROWS_BYTES = 1_100_000  # 512 pixels a side, with alpha
_PNG_LAST_FILTER = 4

_GIF_EXTENSION, _GIF_FRAME, _GIF_TRAILER = b"!", b",", b";"


def jpeg_size(data: bytes) -> tuple[int, int] | None:
    """The width and height that its frame states; None if no frame is found."""
    at = 2
    while at + 9 <= len(data) and data[at] == 0xFF:
        if data[at + 1] in _JPEG_FRAMES:
            return data[at + 7] << 8 | data[at + 8], data[at + 5] << 8 | data[at + 6]
        at += 1 if data[at + 1] == 0xFF else 2 + (data[at + 2] << 8 | data[at + 3])
    return None


def whole_jpeg_header(data: bytes) -> bytes | None:
    """The header of a baseline JPEG whose one scan reaches the end marker.

    Such a JPEG is as sound as its header. A scan has no checksum, and libjpeg makes pixels of any
    bits: it refuses only a bad header, a stray marker, or a scan with no end.

    Comments and Huffman codes, which differ from tile to tile, are taken out.
    """
    parts: list[bytes] = []
    start, at, kind = 0, 2, 0
    limit = min(len(data) - 4, _JPEG_MAX_HEADER_BYTES)
    while kind != _JPEG_SCAN:
        if at > limit or data[at] != 0xFF or (kind := data[at + 1]) not in _JPEG_SEGMENTS:
            return None
        end = at + 2 + (data[at + 2] << 8 | data[at + 3])
        if not at + 4 <= end <= limit:
            return None
        if kind in (_JPEG_COMMENT, _JPEG_HUFFMAN):
            instead = b"" if kind == _JPEG_COMMENT else _least_tables(data[at + 4 : end])
            if instead is None:
                return None
            parts += (data[start:at], instead)
            start = end
        at = end
    marker = _JPEG_SCAN_END.search(data, at)
    return b"".join((*parts, data[start:at])) if marker and marker[0] == JPEG_END else None


@functools.lru_cache(maxsize=16)
def _least_tables(tables: bytes) -> bytes | None:
    """A segment with a single code for each of these Huffman tables; None unless all are sound."""
    least = b""
    while tables:
        counts = tables[1:17]  # of the codes of each length
        end = 17 + sum(counts)
        if end > min(len(tables), 17 + 256) or sum(map(lshift, counts, _CODE_SHIFTS)) >= 1 << 16:
            return None  # cut off, or more codes than their lengths allow
        if not tables[0] & _AC_TABLE and max(tables[17:end], default=0) > _LAST_DC_SYMBOL:
            return None
        least += b"\xff\xc4\0\x14" + tables[:1] + b"\1" + bytes(16)
        tables = tables[end:]
    return least


def png_rows_are_sound(data: bytes) -> bool:
    """Whether it unpacks to exactly its rows, each with a known filter.

    Only for a PNG whose header Pillow has accepted. Undoing a known filter cannot fail.
    """
    if (packed := _png_packed_rows(data)) is None:
        return False
    width, height, depth, colour, interlaced = _PNG_HEADER.unpack_from(data, 16)
    row_bytes = 1 + (width * depth * _PNG_CHANNELS[colour] + 7) // 8
    if interlaced or row_bytes * height > _PNG_MAX_ROWS_BYTES:
        return False
    inflater = zlib_ng.decompressobj()
    try:
        rows = inflater.decompress(packed, row_bytes * height + 1)
    except zlib_ng.error:  # type: ignore[misc]
        return False
    is_whole = inflater.eof and len(rows) == row_bytes * height
    return is_whole and max(rows[::row_bytes]) <= _PNG_LAST_FILTER


def _png_packed_rows(data: bytes) -> bytes | None:
    """None unless it is a still picture, with nothing between its rows and its end."""
    parts: list[bytes] = []
    at = _PNG_HEADER_END
    if not data.startswith(b"\0\0\0\x0dIHDR", 8):
        return None
    for _ in range(_PNG_MAX_CHUNKS):
        size, kind = int.from_bytes(data[at : at + 4]), data[at + 4 : at + 8]
        if kind == b"IEND":
            return b"".join(parts)
        if kind == b"IDAT":
            parts.append(data[at + 8 : at + 8 + size])
        elif parts or size > _PNG_EARLY_CHUNKS.get(kind, -1):
            return None
        at += 12 + size
    return None


def png_is_whole(data: bytes) -> bool:
    at = 8
    while (kind := data[at + 4 : at + 8]).isalpha():
        if kind == b"IEND":
            return True
        at += 12 + int.from_bytes(data[at : at + 4])
    return False


def gif_side(data: bytes) -> int | None:
    """The longest side that its frames reach; None if it is not whole."""
    side = max(_gif_number(data, 6), _gif_number(data, 8))
    try:
        at = 13 + _gif_palette_bytes(data[10])
        while (block := data[at : at + 1]) in (_GIF_EXTENSION, _GIF_FRAME):
            if block == _GIF_FRAME:
                left, top, width, height = (_gif_number(data, at + n) for n in (1, 3, 5, 7))
                side = max(side, left + width, top + height)
                at += 9 + _gif_palette_bytes(data[at + 9])
            at += 2
            while data[at]:
                at += 1 + data[at]
            at += 1
    except IndexError:
        return None
    return side if block == _GIF_TRAILER else None


def _gif_number(data: bytes, at: int) -> int:
    return int.from_bytes(data[at : at + 2], "little")


def _gif_palette_bytes(flags: int) -> int:
    return 6 << (flags & 7) if flags & 0x80 else 0
