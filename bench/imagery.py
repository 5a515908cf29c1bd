"""Tiles that cost what satellite JPEGs do, to store and to decode."""

import functools
import io
import random

from PIL import Image, ImageFilter

VARIANTS = 64


@functools.cache
def _texture(variant: int, size: int) -> bytes:
    """The best-quality JPEG of blurred noise that is within `size` bytes."""
    side = 256 if size > 5000 else 64
    noise = random.Random(variant).randbytes(side * side * 3)
    picture = Image.frombytes("RGB", (side, side), noise).filter(ImageFilter.GaussianBlur(0.8))
    for quality in range(95, 0, -2):
        buffer = io.BytesIO()
        picture.save(buffer, "JPEG", quality=quality)
        if buffer.tell() <= size:
            break
    return buffer.getvalue()


def tile(z: int, x: int, y: int, size: int = 16_000) -> bytes:
    """Sizes spread a fifth either way. A comment makes each tile's bytes its own."""
    variant = (x * 31 + y * 17) % VARIANTS
    plain = _texture(variant, round(size * (0.82 + 0.4 * variant / VARIANTS)))
    comment = f"{z}/{x}/{y}".encode()
    return plain[:2] + b"\xff\xfe" + (len(comment) + 2).to_bytes(2) + comment + plain[2:]


def prepare(size: int) -> None:
    for x in range(VARIANTS):
        tile(0, x, 0, size)
