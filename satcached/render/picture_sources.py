"""Where the pixels of a picture came from."""

import math
from typing import NamedTuple

from satcached.geo.tile import EQUATOR_M, centre
from satcached.render.height_encoding import inner_side
from satcached.render.plan import TilesUsed


class PictureSource(NamedTuple):
    place: int  # as `format=sources` gives it
    layer: str
    name: str
    metres_per_pixel: float  # on the ground
    captured: str | None


async def sources_of(used: TilesUsed) -> list[PictureSource]:
    """A source that states no resolution gets that of its coarsest tile in the picture."""
    place, member, tiles = used
    coarsest, side = min(tiles), member.tile_pixels()
    pixels_around = (inner_side(side) if member.encoding else side) << coarsest.z
    of_tile = EQUATOR_M * math.cos(math.radians(centre(coarsest).lat)) / pixels_around
    return [
        PictureSource(
            place, member.name, each.name, each.metres_per_pixel or round(of_tile, 3), each.captured
        )
        for each in await member.sources_of(sorted(tiles))
    ]
