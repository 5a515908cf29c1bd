"""The ways in which an address can have its columns and rows wrong, and how to tell them."""

import re
from typing import NamedTuple

from satcached.geo.tile import Tile
from satcached.media import media

SAMPLE_PIXELS = 16
# A quarter matches when every other one differs this many times more, and by this many levels.
MATCH_RATIO = 2.5
MATCH_LEVELS = 4

_COLUMN = re.compile(r"\$?(?:\{|%7B)(?:x|col|tilecol)(?:\}|%7D)", re.I)
_ROW = re.compile(r"\$?(?:\{|%7B)(?:y|row|tilerow)(?:\}|%7D)", re.I)
_TMS_ROW = re.compile(r"\$?(?:\{|%7B)(?:-y|ty|!y)(?:\}|%7D)", re.I)


class Mistake(NamedTuple):
    """One way in which an address can have x and y wrong."""

    is_swapped: bool
    is_flipped: bool
    text: str

    def tile_to_ask(self, tile: Tile) -> Tile:
        """What to put into the wrong address so that the server sends `tile`."""
        z, x, y = tile
        y = (1 << z) - 1 - y if self.is_flipped else y
        return Tile(z, y, x) if self.is_swapped else Tile(z, x, y)

    def corrected(self, url: str) -> str | None:
        """None if no placeholder can say it."""
        if _TMS_ROW.search(url):
            return None if self.is_swapped else _TMS_ROW.sub("{y}", url)
        row = "{-y}" if self.is_flipped else "{y}"
        for_column, for_row = (row, "{x}") if self.is_swapped else ("{x}", row)
        return for_column.join(_ROW.sub(for_row, part) for part in _COLUMN.split(url))


FLIPPED = Mistake(False, True, "The server seems to count rows from the other end (TMS or XYZ)")
SWAPPED = Mistake(True, False, "The address seems to have x and y swapped")
BOTH = Mistake(True, True, "The address seems to have x and y swapped, with TMS rows")
MISTAKES = (FLIPPED, SWAPPED, BOTH)
# Where the tile that was asked for as the north-east quarter shows up in its parent.
BY_QUARTER = {(1, 0): None, (1, 1): FLIPPED, (0, 1): SWAPPED, (0, 0): BOTH}


def has_column_and_row(url: str) -> bool:
    return bool(_COLUMN.search(url) and (_ROW.search(url) or _TMS_ROW.search(url)))


def north_east_child(tile: Tile) -> Tile:
    return Tile(tile.z + 1, 2 * tile.x + 1, 2 * tile.y)


def matching_quarter(parent: bytes, child: bytes) -> tuple[int, int] | None:
    """The column and row of the quarter of `parent` that `child` shows, if that is plain."""
    from PIL import Image, ImageChops, ImageStat

    def shrunk(data: bytes, side: int) -> Image.Image:
        with media.open_image(data) as image:
            return image.convert("RGB").resize((side, side), Image.Resampling.BOX)

    n = SAMPLE_PIXELS
    whole, part = shrunk(parent, 2 * n), shrunk(child, n)

    def difference(x: int, y: int) -> float:
        quarter = whole.crop((x * n, y * n, (x + 1) * n, (y + 1) * n))
        return sum(ImageStat.Stat(ImageChops.difference(quarter, part)).mean) / 3

    (least, best), (second, _), *_ = sorted((difference(*at), at) for at in BY_QUARTER)
    return best if second > max(least * MATCH_RATIO, least + MATCH_LEVELS) else None
