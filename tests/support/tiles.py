"""Small, valid tiles of each kind."""

import functools
import gzip
import io
import random

from PIL import Image


def colour_of(z, x, y):
    return (40 + x * 50 % 200, 40 + y * 50 % 200, 40 + z * 10 % 200)


@functools.lru_cache(maxsize=512)
def picture(kind, colour=(10, 90, 160), side=256):
    buffer = io.BytesIO()
    Image.new("RGB", (side, side), colour).save(buffer, kind)
    return buffer.getvalue()


def jpeg(z=0, x=0, y=0, size=0, edition=0):
    """A different JPEG for each tile and edition, padded to `size` bytes."""
    plain = picture("JPEG", colour_of(z, x, y))
    comment = f"{z}/{x}/{y} {edition}".encode().ljust(size - len(plain) - 4)
    parts = (comment[at : at + 65_533] for at in range(0, len(comment), 65_533))
    comments = b"".join(b"\xff\xfe" + (len(part) + 2).to_bytes(2) + part for part in parts)
    return plain[:2] + comments + plain[2:]


def noise(kind):
    buffer = io.BytesIO()
    Image.frombytes("RGB", (64, 64), random.Random(1).randbytes(64 * 64 * 3)).save(buffer, kind)
    return buffer.getvalue()


def vector(layer="roads", *, gzipped=False):
    body = b"\x78\x02\x0a" + bytes([len(layer)]) + layer.encode() + b"\x28\x80\x20"
    tile = b"\x1a" + bytes([len(body)]) + body
    return gzip.compress(tile, mtime=0) if gzipped else tile
