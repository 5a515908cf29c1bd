"""Tiles at the edge of a survey, which are partly see-through."""

import io

from PIL import Image, ImageChops, ImageMath, ImageOps, JpegImagePlugin, PngImagePlugin  # noqa: F401  the plugins register themselves

from satcached.geo.tile import Tile, box_within
from satcached.media import media

JPEG_QUALITY = 90
PNG_EFFORT = 3  # of 9; more takes far longer and saves little


def encode(image: Image.Image, *, is_lossless: bool) -> bytes:
    """RGB or RGBA as a tile: JPEG if it is opaque and may be lossy, and else PNG."""
    if image.mode == "RGBA" and image.getchannel("A").getextrema()[0] == 255:
        image = image.convert("RGB")
    file = io.BytesIO()
    if is_lossless or image.mode == "RGBA":
        image.save(file, "PNG", compress_level=PNG_EFFORT)
    else:
        image.save(file, "JPEG", quality=JPEG_QUALITY)
    return file.getvalue()


def laid_over(top: bytes, bottom: bytes, tile: Tile, bottom_z: int, *, are_heights: bool) -> bytes:
    """The tile `top`, with `bottom` where it is see-through. Raises BadTile or OSError.

    `bottom` is the same tile, or its ancestor of zoom `bottom_z`.
    """
    upper, lower = (media.open_image(each).convert("RGBA") for each in (top, bottom))
    is_enlarged = bottom_z != tile.z or lower.size != upper.size
    if is_enlarged:
        border = lower.width % media.USUAL_PIXELS // 2 if are_heights else 0
        lower = ImageOps.crop(lower, border)
        lower = _resized(lower, upper.size, box_within(tile, bottom_z, lower.size), are_heights)
    both = Image.alpha_composite(lower, upper)
    # Not their sum, or half-clear ground would darken each time that its file is imported.
    both.putalpha(ImageChops.lighter(lower.getchannel("A"), upper.getchannel("A")))
    if both == upper:
        return top
    return bottom if both == lower and not is_enlarged else encode(both, is_lossless=are_heights)


def _resized(
    image: Image.Image,
    size: tuple[int, int],
    box: tuple[float, float, float, float],
    are_heights: bool,
) -> Image.Image:
    nearest = image.resize(size, Image.Resampling.NEAREST, box)
    if not are_heights:
        smooth = image.resize(size, Image.Resampling.BILINEAR, box)
    else:
        # In each encoding, the colours are one number. It is blended only among known heights.
        red, green, blue, alpha = image.split()
        bands = {"r": red, "g": green, "b": blue, "a": alpha}
        number = ImageMath.lambda_eval(
            lambda x: (x["r"] * 65536 + x["g"] * 256 + x["b"]) * (x["a"] > 254), **bands
        )
        known = ImageMath.lambda_eval(lambda x: x["float"](x["n"] > 0), n=number)
        sums, weights = (
            each.resize(size, Image.Resampling.BILINEAR, box)
            for each in (number.convert("F"), known)
        )
        mean = ImageMath.lambda_eval(lambda x: x["int"](x["s"] / x["w"] + 0.5), s=sums, w=weights)
        smooth = Image.frombytes("RGB", size, mean.tobytes("raw", "I;32S"), "raw", "BGRX")
    smooth.putalpha(nearest.getchannel("A"))
    return smooth
