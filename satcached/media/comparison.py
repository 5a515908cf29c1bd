"""Whether a picture is plainly worse than the one that it would replace."""

from typing import TYPE_CHECKING

from satcached.media import media

if TYPE_CHECKING:
    from PIL.Image import Image

# A picture of one colour is never larger, so most tiles are compared by their headers alone.
MAX_BLANK_BYTES = 8000
BLANK_LEVELS = 2  # of 255, since a lossy format does not keep a colour exactly


def why_worse(new: bytes, old: bytes, *, keeps_format: bool) -> str | None:
    """What `new` is, if it is worse. Both are whole pictures. Raises BadTile."""
    with media.open_image(new) as image, media.open_image(old) as before:
        if image.width < before.width or image.height < before.height:
            return f"a smaller picture ({image.width} x {image.height})"
        if keeps_format and image.format != before.format and not _has_clear_pixels(before):
            return f"a picture of another format ({image.format})"
        is_blank = len(new) <= MAX_BLANK_BYTES and _is_blank(image)
        if is_blank and not _has_clear_pixels(before):
            return "a blank picture" if _has_clear_pixels(image) or not _is_blank(before) else None
    return None


def is_see_through(data: bytes) -> bool:
    """Whether it is an overlay's tile, or lies at the edge of a source's area. Raises BadTile.

    Such a tile may rightly become empty, or change its format.
    """
    with media.open_image(data) as image:
        return _has_clear_pixels(image)


def _has_clear_pixels(image: "Image") -> bool:
    return image.has_transparency_data and _bands(image)[-1][0] < 255


def _is_blank(image: "Image") -> bool:
    levels = BLANK_LEVELS if image.format in ("JPEG", "AVIF") else 0
    bands = _bands(image)
    return bands[-1][1] == 0 or all(high - low <= levels for low, high in bands)


def _bands(image: "Image") -> list[tuple[int, int]]:
    """The lowest and highest red, green, blue and alpha."""
    used = (band.histogram() for band in image.convert("RGBA").split())
    levels = ([level for level, count in enumerate(counts) if count] for counts in used)
    return [(each[0], each[-1]) for each in levels]
