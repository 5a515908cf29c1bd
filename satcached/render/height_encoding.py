"""Heights that are stored as colours. They must be decoded before any pixels are blended."""

import math
import sys
from array import array

from PIL import Image, ImageMath

from satcached.media import media

# Red, green and blue are one 24-bit number. These are its step and its zero, in metres.
ENCODINGS = {"terrarium": (1 / 256, -32768.0), "mapbox": (0.1, -10000.0)}


def to_metres(image: Image.Image, encoding: str) -> Image.Image:
    """Floats. NaN where a pixel is transparent or black, which is how sources mark no data."""
    step, zero = ENCODINGS[encoding]
    red, green, blue, alpha = image.convert("RGBA").split()
    number = ImageMath.lambda_eval(
        lambda band: (band["r"] * 65536 + band["g"] * 256 + band["b"]) * (band["a"] > 254),
        r=red,
        g=green,
        b=blue,
        a=alpha,
    )
    shifted = ImageMath.lambda_eval(lambda band: band["n"] + round(zero / step), n=number)
    metres: Image.Image = shifted.convert("F").point(lambda value: value * step)
    if number.getextrema()[0] == 0:
        unknown = ImageMath.lambda_eval(lambda band: (band["n"] == 0) * 255, n=number)
        metres.paste(Image.new("F", metres.size, math.nan), mask=unknown.convert("L"))
    return metres


def known_mask(metres: Image.Image) -> Image.Image:
    """255 where the height is known, and else 0. Only NaN differs from itself."""
    mask: Image.Image = ImageMath.lambda_eval(lambda band: (band["h"] == band["h"]) * 255, h=metres)
    return mask.convert("L")


def to_colours(metres: Image.Image, encoding: str) -> Image.Image:
    """The reverse of `to_metres`: RGBA, transparent where the height is unknown."""
    step, zero = ENCODINGS[encoding]
    offset = round(zero / step)
    numbers = (
        0 if math.isnan(value) else 0xFF000000 | round(value / step) - offset
        for value in array("f", metres.tobytes())
    )
    order = "BGRA" if sys.byteorder == "little" else "ARGB"
    return Image.frombytes("RGBA", metres.size, array("I", numbers).tobytes(), "raw", order)


def is_lossy(data: bytes) -> bool:
    """One level of red is 256 m or more, so such a tile gives no height that can be trusted."""
    kind = media.sniff(data)
    if kind is not media.WEBP:
        return kind in (media.JPEG, media.AVIF)
    at = 12
    while (chunk := data[at : at + 4]) not in (b"VP8L", b"VP8 ", b""):
        size = int.from_bytes(data[at + 4 : at + 8], "little")
        at += 8 + size + size % 2
    return chunk != b"VP8L"
