"""Tiles as pixels, with a bounded cache, since successive pictures overlap. For one thread only."""

from collections.abc import Callable

from PIL import Image

from satcached.base.errors import BadTile
from satcached.media import media
from satcached.media.tile_data import TileData

MAX_CACHE_BYTES = 16_000_000
BYTES_A_PIXEL = 4  # as Pillow holds them
BYTES_AN_IMAGE = 1000  # besides its pixels


class UnencodedTile(TileData, kw_only=True):
    """A tile of a stack that has no bytes: its pixels are joined from other tiles when needed."""

    join: Callable[["DecodedTiles", int], Image.Image]  # gets the side


class DecodedTiles:
    """A bounded cache of tiles as pixels."""

    def __init__(self, max_bytes: int = MAX_CACHE_BYTES) -> None:
        self._max_bytes = max_bytes
        self._images: dict[tuple[bytes, int, str | None], Image.Image] = {}
        self._bytes = 0

    def get(self, tile: TileData, side: int, encoding: str | None) -> Image.Image | None:
        """RGB or RGBA; with an `encoding`, metres as floats. None if damaged or a filler."""
        key = tile.sha256, side, encoding
        image = self._images.pop(key, None)
        if image is None:
            try:
                if isinstance(tile, UnencodedTile):
                    image = tile.join(self, side)
                else:
                    image = _decode(tile, side, encoding)
            except (BadTile, OSError, ValueError, SyntaxError, EOFError, RuntimeError):
                return None
            self._bytes += _bytes_of(image)
        self._images[key] = image
        while self._bytes > self._max_bytes:
            self._bytes -= _bytes_of(self._images.pop(next(iter(self._images))))
        return image

    def clear(self) -> None:
        self._images, self._bytes = {}, 0


def _bytes_of(image: Image.Image) -> int:
    return image.width * image.height * BYTES_A_PIXEL + BYTES_AN_IMAGE


def _decode(tile: TileData, side: int, encoding: str | None) -> Image.Image:
    if tile.media is None or tile.media.is_vector:
        raise BadTile("not a picture")
    opened = media.open_image(tile.data)
    if opened.width < media.MIN_TILE_PIXELS:
        raise BadTile("a filler")
    if encoding:
        from satcached.render.height_encoding import is_lossy, to_metres

        if is_lossy(tile.data):
            raise BadTile("heights in a lossy format")
        image = to_metres(opened, encoding)
    else:
        opened.draft("RGB", (side, side))
        image = _in_colour(opened)
    if image.size == (side, side):
        return image
    is_larger = image.width > side
    return image.resize(
        (side, side), Image.Resampling.BOX if is_larger else Image.Resampling.BILINEAR
    )


def _in_colour(image: Image.Image) -> Image.Image:
    """RGBA only if some pixel needs it, since RGB is drawn faster."""
    if image.mode == "I;16":  # converting it would clip, and not scale
        image = image.point(lambda value: value / 257)
    if image.has_transparency_data:
        image = image.convert("RGBA")
        if image.getchannel("A").getextrema() != (255, 255):
            return image
    return image.convert("RGB")
