"""A stand-in for a missing tile, cut from its nearest stored ancestor. It is never stored."""

import asyncio
import io
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from satcached.geo.tile import Tile, box_within
from satcached.layers.layer import Layer
from satcached.media import media
from satcached.media.tile_data import TileData
from satcached.render.gather import nearest_ancestor

_painter = ThreadPoolExecutor(1, "fallback")  # one picture's memory at a time


class StandIn(NamedTuple):
    data: bytes
    media: media.Media
    ancestor: Tile


async def stand_in_for(layer: Layer, tile: Tile) -> StandIn | None:
    if len(layer.members) > 1:
        return await _from_members(layer, tile)
    source, stored = await nearest_ancestor(layer, tile) or (tile, None)
    if stored is None or stored.media is None or stored.media.is_vector:
        return None
    loop = asyncio.get_running_loop()
    side = await loop.run_in_executor(_painter, media.tile_size, stored.data)
    side = side or layer.tile_pixels()
    if layer.encoding_conflict:
        return None
    if encoding := layer.encoding:
        return await loop.run_in_executor(
            _painter, _enlarge_heights, stored, source, tile, side, encoding
        )
    return await loop.run_in_executor(_painter, _enlarge, stored.data, source, tile, side)


async def _from_members(stack: Layer, tile: Tile) -> StandIn | None:
    """What its members have, each as fine as it is on board. The rest is transparent."""
    from satcached.render.stack.parts import Substitutes, TileParts
    from satcached.render.stack.pixels import composed

    if stack.why_unavailable():
        return None
    found = await TileParts(stack.members, tile).find(substitutes=Substitutes(fallback=True))
    if not (parts := await found.with_neighbours()):
        return None
    data = await composed(parts, tile, stack.tile_pixels(), stack.encoding)
    return StandIn(data, media.sniff(data) or media.PNG, min(part.source for part in parts))


def _enlarge(data: bytes, source: Tile, tile: Tile, side: int) -> StandIn:
    from PIL.Image import Resampling

    kind = media.JPEG if media.sniff(data) is media.JPEG else media.PNG
    buffer = io.BytesIO()
    with media.open_image(data) as image:
        size = image.size if image.width == side else (side, side)
        picture = image.convert("RGB" if kind is media.JPEG else "RGBA").resize(
            size, Resampling.BILINEAR, box_within(tile, source.z, image.size)
        )
    picture.save(buffer, "JPEG" if kind is media.JPEG else "PNG", quality=85, compress_level=1)
    return StandIn(buffer.getvalue(), kind, source)


def _enlarge_heights(
    stored: TileData, source: Tile, tile: Tile, side: int, encoding: str
) -> StandIn | None:
    """The metres are blended, and not the colours that encode them."""
    from PIL.Image import Resampling

    from satcached.render.decoded import DecodedTiles
    from satcached.render.height_encoding import inner_side, to_colours

    side, buffer = inner_side(side), io.BytesIO()
    if (whole := DecodedTiles().get(stored, side, encoding)) is None:
        return None
    metres = whole.resize(whole.size, Resampling.BILINEAR, box_within(tile, source.z, whole.size))
    to_colours(metres, encoding).save(buffer, "PNG", compress_level=1)
    return StandIn(buffer.getvalue(), media.PNG, source)
