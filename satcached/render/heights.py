"""The height of the ground: which zoom and tiles a question needs, and reading them.

They are read a tile at a time, so that pictures can be drawn in between.
"""

import asyncio
import math
from array import array
from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import partial
from itertools import compress
from typing import NamedTuple

from satcached.base.errors import BadTile, Invalid, Unavailable
from satcached.geo.line_buffer import Piece, pieces_by_tile, rows_within, touched_pixels
from satcached.geo.shapes import Path
from satcached.geo.tile import (
    MAX_LATITUDE,
    MAX_ZOOM,
    LonLat,
    Tile,
    column_of,
    latitude_of,
    longitude_of,
    row_of,
    tile_at,
)
from satcached.layers.layer import Layer
from satcached.media import media
from satcached.media.media import USUAL_PIXELS
from satcached.media.tile_data import TileData
from satcached.render.gather import Deadline, gather, missing_of, nearest_ancestor
from satcached.render.height_encoding import inner_side, is_lossy
from satcached.render.painter import Painter

MAX_TILES = 256  # of 256 pixels; fewer if they are larger
MAX_ROWS = 500_000  # of pixels, summed over the pieces of a line
# These are the zooms of 256-pixel tiles. Coarser ones flatten hills, so they must be asked for.
COARSEST_USEFUL_ZOOM = 10
ZOOM_TO_FETCH = 12  # about 30 m a pixel, which is what worldwide surveys have
_EDGE_PIXELS = 1e-4  # a place this near to a pixel is also on it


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


def useful_zooms(layer: Layer) -> tuple[int, int]:
    """The coarsest zoom that is used unasked, and the one that is fetched if none is on board."""
    side, (lowest, highest) = inner_side(layer.tile_pixels()), zoom_range(layer)
    coarsest, to_fetch = (
        max(lowest, min(highest, usual - round(math.log2(side / USUAL_PIXELS))))
        for usual in (COARSEST_USEFUL_ZOOM, ZOOM_TO_FETCH)
    )
    return coarsest, to_fetch


async def choose_plan(
    painter: Painter, layer: Layer, question: Question, zoom: int | None, kind: "type[Reading]"
) -> HeightPlan:
    """The useful zoom of which most is on board, and of equals the finest."""
    layer.require_available()
    layer.encoding_to_decode()
    side, (coarsest, to_fetch) = inner_side(layer.tile_pixels()), useful_zooms(layer)
    zooms = range(coarsest, zoom_range(layer)[1] + 1) if zoom is None else [zoom]
    best, best_share = None, 0.0
    for z in zooms:
        plan = await painter.run(partial(plan_at, question, z, side))
        if plan is None:
            break
        share, is_worth_a_fetch = await kind.judge(layer, plan)
        if best is None or (share >= best_share and (share or z <= to_fetch or is_worth_a_fetch)):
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


class Height(NamedTuple):
    place: LonLat
    metres: float | None
    zoom: int
    reason: str | None = None


class Reading:
    """What has been learnt of the places and the buffer at one zoom."""

    def __init__(self, painter: Painter, layer: Layer, question: Question, plan: HeightPlan):
        self._painter, self._layer, self._places, self._plan = painter, layer, question.places, plan
        self.zoom, self.tile_pixels = plan.zoom, inner_side(layer.tile_pixels())
        self.coarsest_zoom = plan.zoom  # of the ground that was read
        self.highest: Height | None = None
        self.gaps = Counter[str]()  # the buffer's tiles with unknown ground, by reason
        self._unread: dict[Tile, str] = {}
        self._sums, self._weights = [0.0] * len(self._places), [0.0] * len(self._places)
        self._on_known_pixel: set[int] = set()
        self._read_elsewhere: dict[int, Height] = {}  # by the place's index

    @staticmethod
    async def judge(layer: Layer, plan: HeightPlan) -> tuple[float, bool]:
        """The share of the plan's tiles on board, and whether to fetch it however fine it is."""
        return 1 - len(await missing_of(layer, list(plan.needed))) / max(1, len(plan.needed)), False

    async def read(self, patience: Deadline) -> None:
        tiles = list(self._plan.pieces | self._plan.places)
        missing = await missing_of(self._layer, tiles)
        stored = [tile for tile in tiles if tile not in missing]
        for batch in (missing, *([tile] for tile in stored)):
            found, reasons = await gather(self._layer, batch, patience)
            self._unread |= reasons
            if (encoding := self._layer.encoding_to_decode()) is None:
                raise Unavailable(f"Layer {self._layer.name} has stopped holding heights.", 1)
            while found:
                await self._painter.run(partial(self._read_tile, *found.popitem(), encoding))
        self.gaps.update(why for tile, why in self._unread.items() if tile in self._plan.pieces)

    def heights(self) -> list[Height]:
        return [self._height(index, place) for index, place in enumerate(self._places)]

    async def heights_with_fallback(self) -> list[Height]:
        """A place whose tile is not to be had gets its height from the nearest stored ancestor."""
        heights, by_zoom, zooms = self.heights(), defaultdict(list), {}
        for tile in self._unread:
            if found := await nearest_ancestor(self._layer, tile):
                zooms[tile] = found[0].z
            await asyncio.sleep(0)
        for index, height in enumerate(heights):
            tile = tile_at(height.place, height.zoom)
            if height.metres is None and tile in zooms:
                by_zoom[zooms[tile]].append(index)
        for zoom, indexes in by_zoom.items():
            for index, height in (await self._heights_at(self._layer, zoom, indexes)).items():
                heights[index] = height._replace(reason=heights[index].reason)
        return heights

    async def _heights_at(self, layer: Layer, zoom: int, indexes: list[int]) -> dict[int, Height]:
        """Those of the places that the layer's stored tiles of that zoom know."""
        question = Question([self._places[index] for index in indexes])
        plan = await self._painter.run(partial(plan_at, question, zoom, self.tile_pixels))
        assert plan, "only lines can be over the limits"
        coarser = (type(self) if layer is self._layer else Reading)(
            self._painter, layer, question, plan
        )
        await coarser.read(Deadline(0, 0, fetch=False))
        heights = zip(indexes, coarser.heights(), strict=True)
        return {index: height for index, height in heights if height.metres is not None}

    def _height(self, index: int, place: LonLat) -> Height:
        zoom = self._plan.zoom
        if index in self._read_elsewhere:
            return self._read_elsewhere[index]
        if abs(place.lat) > MAX_LATITUDE:
            return Height(place, None, zoom, "off-map")
        if index in self._on_known_pixel:
            return Height(place, self._sums[index] / self._weights[index], zoom)
        return Height(place, None, zoom, self._unread.get(tile_at(place, zoom), "no-data"))

    def _read_tile(self, tile: Tile, data: TileData, encoding: str) -> bool:
        """False if it cannot be read."""
        if is_lossy(data.data):
            self._unread[tile] = "lossy"
            return False
        try:  # at its own size, since shrinking would lower its peaks
            side = inner_side(media.tile_size(data.data) or self.tile_pixels)
        except BadTile:
            side = self.tile_pixels
        image = self._painter.decoded.get(data, side, encoding)
        if image is None:
            self._unread[tile] = "bad-tile"
            return False
        self.tile_pixels, metres = side, array("f", image.tobytes())
        for index, x, y in self._plan.places.get(tile, ()):
            self._add_pixels(index, x * side - 0.5, y * side - 0.5, metres, side)
        if pieces := self._plan.pieces.get(tile):
            self._find_highest(tile, touched_pixels(pieces, side), metres, side)
        return True

    def _add_pixels(
        self, index: int, x: float, y: float, metres: "array[float]", side: int
    ) -> None:
        """This tile's part of the bilinear mean. Unknown pixels are left out of it."""
        for row in (math.floor(y), math.floor(y) + 1):
            for column in (math.floor(x), math.floor(x) + 1):
                is_in_tile = 0 <= row < side and 0 <= column < side
                if is_in_tile and not math.isnan(value := metres[row * side + column]):
                    weight = (1 - abs(x - column)) * (1 - abs(y - row))
                    self._sums[index] += weight * value
                    self._weights[index] += weight
                    if max(abs(x - column), abs(y - row)) <= 0.5 + _EDGE_PIXELS:
                        self._on_known_pixel.add(index)

    def _find_highest(self, tile: Tile, mask: bytearray, metres: "array[float]", side: int) -> None:
        inside = list(compress(metres, mask))
        if math.isnan(sum(inside)):
            self.gaps[self._unread.get(tile, "no-data")] += 1
            inside = [value for value in inside if not math.isnan(value)]
        if not inside:
            return
        top = max(inside)
        if self.highest is None or self.highest.metres is None or top > self.highest.metres:
            at = next(n for n in compress(range(len(mask)), mask) if metres[n] == top)
            x, y = tile.x + (at % side + 0.5) / side, tile.y + (at // side + 0.5) / side
            place = LonLat(longitude_of(x, tile.z), latitude_of(y, tile.z))
            self.highest = Height(place, top, tile.z)
