"""A picture's width from its header. Importing Pillow for this would cost megabytes."""

from satcached.media import media

_JPEG_FRAME_MARKERS = frozenset(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}


def width_of(data: bytes) -> int | None:
    """None for a vector tile, or a header that makes no sense."""
    kind, width = media.sniff(data), 0
    if kind is media.PNG:
        width = int.from_bytes(data[16:20])
    elif kind is media.JPEG:
        width = _jpeg_width(data)
    elif kind is media.WEBP:
        width = _webp_width(data)
    elif kind is media.GIF:
        width = int.from_bytes(data[6:8], "little")
    elif kind is media.AVIF:
        width = _avif_width(data)
    return width if 0 < width <= media.MAX_SIDE_PIXELS else None


def _jpeg_width(data: bytes) -> int:
    at = 2
    while at + 9 <= len(data) and data[at] == 0xFF:
        marker = data[at + 1]
        if marker in _JPEG_FRAME_MARKERS:
            return int.from_bytes(data[at + 7 : at + 9])
        is_padding = marker == 0xFF
        at += 1 if is_padding else 2 + int.from_bytes(data[at + 2 : at + 4])
    return 0


def _avif_width(data: bytes) -> int:
    """Each part of the file states its size in an `ispe` box, and none is wider than the whole."""
    boxes = data.partition(b"mdat")[0].split(b"\0\0\0\x14ispe")[1:]
    return max((int.from_bytes(box[4:8]) for box in boxes), default=0)


def _webp_width(data: bytes) -> int:
    match data[12:16]:
        case b"VP8 ":
            return int.from_bytes(data[26:28], "little") & 0x3FFF
        case b"VP8L":
            return (int.from_bytes(data[21:23], "little") & 0x3FFF) + 1
        case b"VP8X":
            return int.from_bytes(data[24:27], "little") + 1
    return 0
