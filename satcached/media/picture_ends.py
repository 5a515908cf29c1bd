"""Whether a picture's file reaches its end. A decoder stops as soon as it has the pixels.

Bytes after the end are allowed: some servers pad their tiles.
"""

_GIF_EXTENSION, _GIF_FRAME, _GIF_TRAILER = b"!", b",", b";"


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
