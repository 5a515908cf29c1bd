"""Heights that are stored as colours. They must be decoded before any pixels are blended."""

import contextlib
import math
import sys
from array import array
from collections.abc import Iterable
from typing import cast

from PIL import Image, ImageChops, ImageMath

from satcached.base.errors import BadTile
from satcached.media import media

# Red, green and blue are one 24-bit number. These are its step and its zero, in metres.
ENCODINGS = {"terrarium": (1 / 256, -32768.0), "mapbox": (0.1, -10000.0)}
# Just beyond the deepest trench and the highest peak. Real ground that is read in the other
# encoding is always outside these. api/web/relief.js has the same numbers.
LOWEST_M, HIGHEST_M = -11_100, 8_900
NO_DATA_M = -10_000, -9_999  # the usual mark is -9999, and some tools round it down
BORDERED_SIDES = (258, 260, 514, 516, 1026, 1028)
_GREY_MODES = ("1", "L", "LA", "I", "I;16")


def inner_side(side: int) -> int:
    """A tile's side without its border: some tiles repeat 1 or 2 pixels of each neighbour."""
    return side - side % media.USUAL_PIXELS if side in BORDERED_SIDES else side


def to_metres(image: Image.Image, encoding: str) -> Image.Image:
    """Floats, without the tile's border. NaN where a pixel holds no height that ground can have.

    Raises BadTile for a grey picture.
    """
    # Level ground can be grey by chance: a lake at 128.5 m is, in Terrarium.
    if _is_grey(image) and (image.mode in _GREY_MODES or not image.convert("L").getcolors(1)):
        raise BadTile("a grey picture")
    if border := (image.width - inner_side(image.width)) // 2:
        image = image.crop((border, border, image.width - border, image.height - border))
    step, zero = ENCODINGS[encoding]
    steps = _steps(image, encoding)
    metres: Image.Image = steps.convert("F").point(lambda value: value * step)
    lowest, highest = cast(tuple[float, float], metres.getextrema())
    if lowest <= NO_DATA_M[1] + step or highest > HIGHEST_M:
        unknown = ImageChops.lighter(_impossible(steps, step), _marked(steps, step, zero))
        metres.paste(Image.new("F", metres.size, math.nan), mask=unknown)
    return metres


def why_not_heights(pictures: Iterable[bytes], encoding: str) -> str | None:
    """Why tiles cannot be heights in this encoding, worded to follow "Its tiles are".

    Give it several tiles of one file, since a single tile of real ground may look wrong.
    Damaged tiles, fillers and tiles that are all no data say nothing.
    """
    step, zero = ENCODINGS[encoding]
    faults: list[str | None] = []
    for data in pictures:
        with contextlib.suppress(BadTile, OSError, ValueError, SyntaxError, EOFError):
            if media.pixel_width(data) is None:
                faults.append("vector tiles, not heights")
            elif media.tile_size(data):
                image = media.open_image(data)
                steps = _steps(image, encoding)
                marked = _marked(steps, step, zero)
                filled = marked.histogram()[0]
                wrong = ImageChops.subtract(_impossible(steps, step), marked).histogram()[255]
                if _is_grey(image):
                    faults.append(f"grey pictures, not heights in the {encoding} encoding")
                elif is_lossy(data):
                    faults.append("in a lossy format, which spoils heights")
                elif 2 * wrong > filled:
                    faults.append(f"not in the {encoding} encoding: no ground has such heights")
                elif filled:
                    faults.append(None)
    return max(faults, key=lambda fault: (faults.count(fault), fault is None), default=None)


def _steps(image: Image.Image, encoding: str) -> Image.Image:
    """Whole steps above sea level. A pixel that is not opaque counts as black."""
    step, zero = ENCODINGS[encoding]
    red, green, blue, alpha = image.convert("RGBA").split()
    steps: Image.Image = ImageMath.lambda_eval(
        lambda band: (
            (band["r"] * 65536 + band["g"] * 256 + band["b"]) * (band["a"] > 254)
            + round(zero / step)
        ),
        r=red,
        g=green,
        b=blue,
        a=alpha,
    )
    return steps


def _between(steps: Image.Image, step: float, low_m: float, high_m: float) -> Image.Image:
    low, high = round(low_m / step), round(high_m / step)
    mask: Image.Image = ImageMath.lambda_eval(
        lambda band: (band["n"] >= low) * (band["n"] <= high) * 255, n=steps
    )
    return mask.convert("L")


def _impossible(steps: Image.Image, step: float) -> Image.Image:
    return ImageChops.invert(_between(steps, step, LOWEST_M, HIGHEST_M))


def _marked(steps: Image.Image, step: float, zero: float) -> Image.Image:
    """Where the source says that it has no data: by black, or by -9999."""
    return ImageChops.lighter(_between(steps, step, zero, zero), _between(steps, step, *NO_DATA_M))


def _is_grey(image: Image.Image) -> bool:
    """An all black picture does not count, since that is no data."""
    red, green, blue = image.convert("RGB").split()
    return red.tobytes() == green.tobytes() == blue.tobytes() and red.getbbox() is not None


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
