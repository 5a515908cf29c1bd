"""Which zoom and which tiles a question about heights needs."""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from satcached.base.errors import Invalid
from satcached.geo.line_buffer import Piece, pieces_by_tile, rows_within
from satcached.geo.shapes import Path
from satcached.geo.tile import MAX_LATITUDE, MAX_ZOOM, LonLat, Tile, column_of, row_of, tile_at
from satcached.layers.served import Layer
from satcached.media.media import USUAL_PIXELS
from satcached.render.gather import missing_of
from satcached.render.painter import Painter

MAX_TILES = 256  # of 256 pixels; fewer if they are larger
MAX_ROWS = 500_000  # of pixels, summed over the pieces of a line
# These are the zooms of 256-pixel tiles. Coarser ones flatten hills, so they must be asked for.
COARSEST_USEFUL_ZOOM = 10
ZOOM_TO_FETCH = 12  # about 30 m a pixel, which is what worldwide surveys have


class Question(NamedTuple):
    places: Sequence[LonLat]
    lines: Sequence[Path] = ()
    buffer_m: float = 0


class HeightPlan(NamedTuple):
    zoom: int
    needed: set[Tile]  # the other tiles only hold pixels beside a place
    pieces: dict[Tile, list[Piece]]
    places: dict[Tile, list[tuple[int, float, float]]]  # each one's index, and x and y in the tile


def zoom_range(layer: Layer) -> tuple[int, int]:
    """Of the source and of what is stored, together."""
    described = layer.metadata()
    zooms = [int(described[key]) for key in ("minzoom", "maxzoom") if key in described]
    if layer.has_source:
        zooms += layer.extent[:2]
    return min(zooms, default=0), min(MAX_ZOOM, max(zooms, default=MAX_ZOOM))


async def choose_plan(
    painter: Painter, layer: Layer, question: Question, zoom: int | None
) -> HeightPlan:
    """The useful zoom of which most is on board, and of equals the finest."""
    layer.require_available()
    side, (lowest, highest) = layer.tile_pixels(), zoom_range(layer)
    coarsest, to_fetch = (
        max(lowest, min(highest, usual - round(math.log2(side / USUAL_PIXELS))))
        for usual in (COARSEST_USEFUL_ZOOM, ZOOM_TO_FETCH)
    )
    zooms = range(coarsest, highest + 1) if zoom is None else [zoom]
    best, best_share = None, 0.0
    for z in zooms:
        plan = await painter.run(partial(plan_at, question, z, side))
        if plan is None:
            break
        share = 1 - len(await missing_of(layer, list(plan.needed))) / max(1, len(plan.needed))
        if best is None or (share >= best_share and (share or z <= to_fetch)):
            best, best_share = plan, share
    if best is None:
        raise Invalid(
            f"At zoom {zooms[0]} this needs over {_max_tiles(side)} tiles, or has too many "
            "positions for so wide a buffer. Ask for a shorter line, a narrower `buffer_m` or a "
            "lower `zoom`."
        )
    return best


def plan_at(question: Question, zoom: int, side: int) -> HeightPlan | None:
    """None if it is over the limits."""
    plan, rows = HeightPlan(zoom, set(), defaultdict(list), defaultdict(list)), 0
    for tile, piece in pieces_by_tile(question.lines, question.buffer_m, zoom):
        plan.pieces[tile].append(piece)
        rows += len(rows_within(piece, side))
        if len(plan.pieces) > _max_tiles(side) or rows > MAX_ROWS:
            return None
    plan.needed.update(plan.pieces)
    reach = 0.5 / min(side, USUAL_PIXELS)
    for index, place in enumerate(question.places):
        if abs(place.lat) > MAX_LATITUDE:
            continue
        plan.needed.add(tile_at(place, zoom))
        x, y = column_of(place.lon, zoom), row_of(place.lat, zoom)
        for column in {math.floor(x - reach), math.floor(x + reach)}:
            for row in {math.floor(y - reach), math.floor(y + reach)}:
                if (tile := Tile(zoom, column % (1 << zoom), row)).is_valid:
                    plan.places[tile].append((index, x - column, y - row))
    return plan


def _max_tiles(side: int) -> int:
    return MAX_TILES * USUAL_PIXELS**2 // max(side, USUAL_PIXELS) ** 2
