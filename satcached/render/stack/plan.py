"""A stack's share of a picture. Its tiles are joined as pixels, and never encoded."""

import asyncio
import contextlib
from collections.abc import Container, Sequence
from functools import partial

from satcached.base.errors import Invalid, miss_reason
from satcached.geo.grid import Grid
from satcached.geo.tile import MAX_ZOOM, Tile
from satcached.layers.layer import Layer
from satcached.media.tile_data import TileData
from satcached.render.decoded import UnencodedTile
from satcached.render.draw import LayerTiles
from satcached.render.gather import Deadline, with_pauses
from satcached.render.layout import MAX_TILES, lay_out
from satcached.render.plan import JUDGE_LINK_AFTER_S, PicturePlan, TilesUsed, zooms_of
from satcached.render.stack import pixels
from satcached.render.stack.holdings import metadata_of
from satcached.render.stack.parts import NO_SUBSTITUTES, ON_BOARD, Substitutes, TileParts


class StackPlan(PicturePlan):
    """The plan for a stack. Each member gives its own finest ground, so one zoom suits them all."""

    def __init__(self, layer: Layer, grid: Grid, zoom: int | None) -> None:
        super().__init__(layer, grid, zoom)
        self._members = layer.members
        if zoom is None:  # an upper member's overviews do not make up for the bottom one's
            bottom = self._members[0]
            zoom = max(self._choice.zoom, zooms_of(bottom, metadata_of(bottom))[0])
            self._choice = self._choice._replace(zoom=zoom)
        self._pinned = Substitutes(self._lowest_zoom if self._may_choose else None)
        self._not_stored: dict[Tile, TileParts] = {}  # fetched, but a store did not take a part
        self._errors: dict[Tile, str] = {}  # from fetching, which tells more than the store can
        self._used: dict[int, set[Tile]] = {}  # by the member's place

    def coarsest_zoom(self, places: Container[int]) -> int:
        zooms = (tile.z for _, _, tiles in self.used(places) for tile in tiles)
        return min(zooms, default=self._choice.zoom)

    def used(self, places: Container[int]) -> list[TilesUsed]:
        shown = sorted(place for place in self._used if place in places)
        return [TilesUsed(place, self._members[place - 1], self._used[place]) for place in shown]

    async def fetch(self, patience: Deadline) -> None:
        """As for any layer, the next finer zoom or a pinned job's ground spares the wait."""
        now = asyncio.get_running_loop().time
        deadline = now() + patience.wait_s
        missing = await self._lacking(self._choice.tiles, NO_SUBSTITUTES)
        if not missing or await self._take_finer_zoom() or not patience.fetch:
            return
        if not await self._lacking(missing, self._pinned):
            deadline = min(deadline, now() + JUDGE_LINK_AFTER_S)
        for first in range(0, len(missing), MAX_TILES):
            if "overdue" in self._errors.values():
                self._errors |= dict.fromkeys(missing[first:], "overdue")
                return
            tiles = missing[first : first + MAX_TILES]
            patience = patience._replace(wait_s=deadline - now())
            fetched = await asyncio.gather(*(self._parts(tile).find(patience) for tile in tiles))
            for found in fetched:
                if found.error:
                    self._errors[found.tile] = miss_reason(found.error)
                elif (await self._parts(found.tile).find()).error:
                    self._not_stored[found.tile] = found

    async def read(self, band: Grid, patience: Deadline, *, fallback: bool) -> LayerTiles:
        layout = lay_out(band, self._choice.zoom, self._side)
        encoding, allowed = (
            self.layer.encoding_to_decode(),
            self._pinned._replace(fallback=fallback),
        )
        tiles, places, needed = {}, {}, set(layout.tiles)
        async for tile in with_pauses([*layout.tiles, *layout.border]):
            found = self._not_stored.get(tile) or await self._parts(tile).find(ON_BOARD, allowed)
            if tile in needed:
                await self._note(found, patience)
            if parts := await found.with_neighbours():
                tiles[tile] = as_one_tile(parts, tile, encoding)
                is_one = len(parts) == 1 and found.is_covered
                places[tile] = parts[0].place if is_one else partial(pixels.places_of, parts, tile)
        return LayerTiles(layout, encoding, tiles, {}, places=places)

    def _parts(self, tile: Tile) -> TileParts:
        return TileParts(self._members, tile)

    async def _lacking(self, tiles: Sequence[Tile], allowed: Substitutes) -> list[Tile]:
        """With no substitutes allowed, a provisional tile is lacking too."""
        lacking = []
        async for tile in with_pauses(tiles):
            found = await self._parts(tile).find(ON_BOARD, allowed)
            if found.error or (found.is_provisional and allowed is NO_SUBSTITUTES):
                lacking.append(tile)
        return lacking

    async def _take_finer_zoom(self) -> bool:
        zoom = self._choice.zoom + 1
        if self._may_choose and zoom <= min(self._finest_stored, MAX_ZOOM):
            with contextlib.suppress(Invalid):  # too many tiles
                if not await self._lacking(tiles := await self._tiles_at(zoom), NO_SUBSTITUTES):
                    self._choice = self._choice._replace(zoom=zoom, tiles=tiles)
        return self._choice.zoom == zoom

    async def _note(self, found: TileParts, patience: Deadline) -> None:
        if reason := why_lacking(found, self.layer):
            self.reasons[found.tile] = self._errors.get(found.tile, reason)
        await found.count_hits(may_renew=patience.fetch)
        for part in found.parts:
            if part.is_real:
                self._used.setdefault(part.place, set()).add(part.source)


def why_lacking(found: TileParts, stack: Layer) -> str | None:
    """As X-Tile-Status would say it."""
    if found.error:
        return miss_reason(found.error)
    return None if found.parts else "absent" if stack.has_source else "no-upstream"


def as_one_tile(
    parts: Sequence[pixels.MemberPart], tile: Tile, encoding: str | None, *, smooth: bool = True
) -> TileData:
    """For DecodedTiles, which joins the parts if it has not done so before."""
    if len(parts) == 1 and (parts[0].source, parts[0].encoding) == (tile, encoding):
        return parts[0].data
    checked_at = min(part.data.checked_at for part in parts)
    join = partial(pixels.joined, parts, tile, smooth=smooth)
    return UnencodedTile(b"", None, pixels.signature(parts, tile, smooth), checked_at, join=join)
