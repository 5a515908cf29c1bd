"""Made-up tiles: imagery that shows its own address, marks and heights. They need no network."""

import asyncio
import colorsys
import io
import math
import struct
from typing import TYPE_CHECKING

from satcached.base.errors import Unreachable
from satcached.base.meter import Meter
from satcached.config.settings import LayerConfig
from satcached.geo.tile import Tile
from satcached.media.tile_data import Answer, TileData, Unchanged, Validators
from satcached.sources.source import Source

if TYPE_CHECKING:
    from PIL.Image import Image

CUT_OFF = "The demo has cut the link for a few seconds, on purpose."
SIDE = 256
ETAG = '"demo"'
# Waves round the world, and their height in metres. Whole numbers join at the antimeridian.
HILLS = ((3, 900), (41, 500), (701, 250), (9001, 60))
MEAN_HEIGHT_M = 800
TERRARIUM_ZERO_M = 32768


class DemoSource(Source):
    """A source that draws made-up tiles."""

    origin = "demo"
    attribution = "satcached demo: made-up tiles"
    is_cut_off = False

    def __init__(self, config: LayerConfig) -> None:
        self._draw = heights if config.encoding else marks if config.overlay else imagery

    def set_cut_off(self, is_cut_off: bool) -> None:
        self.is_cut_off = is_cut_off

    async def get(self, tile: Tile, validators: Validators | None, meter: Meter) -> Answer:
        if self.is_cut_off:
            raise Unreachable(CUT_OFF)
        if validators and validators.etag == ETAG:
            return Unchanged()
        data = await asyncio.to_thread(self._draw, tile)
        meter(len(data))  # so that the demo can show a rate and a budget at work
        return TileData.checked(data, Validators(ETAG))


def imagery(tile: Tile) -> bytes:
    from PIL import Image, ImageDraw, ImageFont

    lightness = 0.30 + 0.04 * ((tile.x + tile.y) % 2)
    red, green, blue = colorsys.hls_to_rgb(0.55 - tile.z / 60, lightness, 0.25)
    picture = Image.new("RGB", (SIDE, SIDE), (int(red * 255), int(green * 255), int(blue * 255)))
    pen = ImageDraw.Draw(picture)
    pen.rectangle((0, 0, SIDE, SIDE), outline=(140, 160, 160))
    for text, size, y in ((str(tile), 20, SIDE / 2), ("demo", 14, SIDE / 2 + 26)):
        pen.text((SIDE / 2, y), text, (225, 235, 235), ImageFont.load_default(size), anchor="mm")
    return _encoded(picture, "JPEG", quality=80)


def marks(tile: Tile) -> bytes:
    """A red or green buoy on a transparent tile, clear of the imagery's text."""
    from PIL import Image, ImageDraw

    picture = Image.new("RGBA", (SIDE, SIDE))
    x, y = 40 + (tile.x * 67 + tile.y * 29) % 176, 30 + (tile.x * 13 + tile.y * 37) % 50
    colour = (230, 70, 60) if (tile.x + tile.y) % 2 else (60, 190, 100)
    ImageDraw.Draw(picture).regular_polygon((x, y, 12), 3, fill=colour, outline="white")
    return _encoded(picture, "PNG")


def heights(tile: Tile) -> bytes:
    """Terrarium: red, green and blue are one number, in 256ths of a metre."""
    from PIL import Image

    across, steps = _waves(tile.x, tile.z), list[int]()
    for row in _waves(tile.y, tile.z):
        metres = [float(TERRARIUM_ZERO_M + MEAN_HEIGHT_M)] * SIDE
        for index, (_, height_m) in enumerate(HILLS):
            peak = height_m * row[index]
            metres = [m + peak * column[index] for m, column in zip(metres, across, strict=True)]
        steps += [round(m * 16) * 16 for m in metres]  # finer steps would only swell the file
    pixels = struct.pack(f">{len(steps)}I", *steps)
    return _encoded(Image.frombytes("RGB", (SIDE, SIDE), pixels, "raw", "XRGB"), "PNG")


def _waves(number: int, z: int) -> list[list[float]]:
    """Each wave at each pixel's centre. They depend on the place alone, so all tiles agree."""
    places = ((number + (pixel + 0.5) / SIDE) / (1 << z) for pixel in range(SIDE))
    return [[math.sin(math.tau * count * place) for count, _ in HILLS] for place in places]


def _encoded(picture: "Image", kind: str, **options: int) -> bytes:
    buffer = io.BytesIO()
    picture.save(buffer, kind, **options)
    return buffer.getvalue()
