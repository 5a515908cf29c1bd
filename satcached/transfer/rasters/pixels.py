"""Pixels on their way to a tile.

They are an array of bands, rows and columns. A picture has red, green and blue as bytes, and
heights have metres as floats. The last band is alpha, from 0 to 255. Where it is 0, so are the
others.

Resampling never makes a pixel half clear: each takes the alpha of one point in it. So rasters that
touch leave no seam, whether they come in one import or in two.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from satcached.media import edges
from satcached.render.height_encoding import ENCODINGS

Pixels = NDArray[Any]

OPAQUE = 255


def empty(side: int, are_heights: bool) -> Pixels:
    return np.zeros((2, side, side), "float32") if are_heights else np.zeros((4, side, side), "u1")


def is_opaque(pixels: Pixels) -> bool:
    return bool(pixels[-1].min() == OPAQUE)


def from_weighted(sums: Pixels, weights: Pixels, alpha: Pixels) -> Pixels:
    """Means that leave out the clear pixels, whose black would darken an edge."""
    shown = (alpha > 0) & (weights > 0)
    means = np.divide(sums, weights, out=np.zeros(sums.shape, "float32"), where=shown)
    if alpha.dtype == np.uint8:
        means = means.round().clip(0, 255).astype("u1")
    return np.concatenate([means, [alpha * shown]])


def lay_over(top: Pixels, bottom: Pixels) -> None:
    """Changes `bottom`, by the same rule as `edges.laid_over`."""
    if bottom[-1].any():
        upper = top[-1] / np.float32(OPAQUE)
        lower = bottom[-1] / np.float32(OPAQUE) * (1 - upper)
        sums = top[:-1] * upper + bottom[:-1] * lower
        top = from_weighted(sums, upper + lower, np.maximum(top[-1], bottom[-1]))
    bottom[:] = top


def halved(pixels: Pixels, z: int) -> Pixels:
    """The pixels of zoom `z`, for the next coarser one."""
    if pixels.dtype == np.uint8 and is_opaque(pixels):
        return np.asarray((_sum_of_fours(pixels, "u2") + 2) >> 2, "u1")
    sums = _sum_of_fours(pixels[:-1] * pixels[-1].astype("float32"), "float32")
    # The corner changes with each zoom, so that the edge does not drift to one side.
    alpha = pixels[-1, z % 2 :: 2, z % 2 :: 2]
    return from_weighted(sums, _sum_of_fours(pixels[-1], "float32"), alpha)


def as_tile(pixels: Pixels, encoding: str | None) -> bytes:
    if encoding:
        step, zero = ENCODINGS[encoding]
        metres, alpha = pixels.astype("float64")
        steps = ((metres - zero) / step).round().clip(0).astype("u4") * (alpha > 0)
        pixels = np.array([steps >> 16, steps >> 8, steps, alpha]).astype("u4").astype("u1")
    mode = "RGB" if is_opaque(pixels) else "RGBA"
    image = Image.merge(mode, [Image.fromarray(band) for band in pixels[: len(mode)]])
    return edges.encode(image, is_lossless=bool(encoding))


def _sum_of_fours(pixels: Pixels, kind: str) -> Pixels:
    rows: Pixels = np.add(pixels[..., ::2, :], pixels[..., 1::2, :], dtype=kind)
    return np.add(rows[..., ::2], rows[..., 1::2])
