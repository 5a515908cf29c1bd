"""Tiles at the edge of a survey, which are partly see-through."""

import io

from PIL import Image, ImageChops, JpegImagePlugin, PngImagePlugin  # noqa: F401  for `save`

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


def laid_over(top: bytes, bottom: bytes, *, are_heights: bool) -> bytes:
    """One tile that shows `bottom` where `top` is see-through. Raises BadTile or OSError."""
    upper, lower = (media.open_image(each).convert("RGBA") for each in (top, bottom))
    if lower.size != upper.size and are_heights:  # their colours must not be blended
        border = lower.width % media.USUAL_PIXELS // 2
        inner = (border, border, lower.width - border, lower.height - border)
        lower = lower.resize(upper.size, Image.Resampling.NEAREST, inner)
    elif lower.size != upper.size:
        lower = lower.resize(upper.size)
    both = Image.alpha_composite(lower, upper)
    # Not their sum, or half-clear ground would darken each time that its file is imported.
    both.putalpha(ImageChops.lighter(lower.getchannel("A"), upper.getchannel("A")))
    if both == upper:
        return top
    return bottom if both == lower else encode(both, is_lossless=are_heights)
