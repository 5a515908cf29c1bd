"""The height of the ground in a stack. Its tiles are joined as metres, and never encoded."""

import asyncio
from collections import defaultdict
from functools import partial
from typing import cast

from satcached.base.errors import Unavailable
from satcached.geo.tile import column_of, row_of
from satcached.layers.layer import Layer
from satcached.render.gather import Deadline, with_pauses
from satcached.render.heights import HeightPlan, Question, Reading, useful_zooms
from satcached.render.painter import Painter
from satcached.render.stack import pixels
from satcached.render.stack.parts import ON_BOARD, Substitutes, TileParts
from satcached.render.stack.plan import as_one_tile, why_lacking


class StackReading(Reading):
    """What has been learnt of the places and the buffer, from the top member that knows each.

    Coarser members are enlarged without blending, which would lower their peaks. A place on such
    ground is then read from that member itself, so it has the same height as without the stack.
    """

    def __init__(self, painter: Painter, layer: Layer, question: Question, plan: HeightPlan):
        super().__init__(painter, layer, question, plan)
        self._enlarged = defaultdict[tuple[Layer, int], list[int]](list)  # places, by their ground

    @staticmethod
    async def judge(layer: Layer, plan: HeightPlan) -> tuple[float, bool]:
        """A zoom that only enlarges others has nothing. One with a survey is worth a fetch."""
        on_board, has_own, has_survey, allowed = 0, False, False, _any_useful_zoom(layer)
        async for tile in with_pauses(list(plan.needed)):
            found = await TileParts(layer.members, tile).find(ON_BOARD, allowed)
            on_board += not why_lacking(found, layer)
            own = [part.place for part in found.parts if part.source == tile]
            has_own, has_survey = has_own or bool(own), has_survey or max(own, default=0) > 1
        return has_own * on_board / max(1, len(plan.needed)), has_survey

    async def read(self, patience: Deadline) -> None:
        stack, tiles = self._layer, list(self._plan.pieces | self._plan.places)
        lacking, allowed = [], _any_useful_zoom(stack)
        for tile in tiles:
            found = await TileParts(stack.members, tile).find(ON_BOARD, allowed)
            if found.error and patience.fetch:
                lacking.append(TileParts(stack.members, tile))
            else:
                await self._read_parts(found, patience)
        for found in await asyncio.gather(*(each.find(patience) for each in lacking)):
            await self._read_parts(found, patience)
        for (member, zoom), indexes in self._enlarged.items():
            self._read_elsewhere |= await self._heights_at(member, zoom, indexes)

    async def _read_parts(self, found: TileParts, patience: Deadline) -> None:
        stack, tile = self._layer, found.tile
        if (encoding := stack.encoding_to_decode()) is None:
            raise Unavailable(f"Layer {stack.name} has stopped holding heights.", 1)
        await found.count_hits(may_renew=patience.fetch)
        if reason := why_lacking(found, stack):
            self._unread[tile] = reason
        if not found.parts:
            self.gaps.update([self._unread[tile]] if tile in self._plan.pieces else [])
            return
        await self._painter.run(partial(self._read_joined, found, encoding))

    def _read_joined(self, found: TileParts, encoding: str) -> None:
        tile, before = found.tile, self.highest
        if not self._read_tile(
            tile, as_one_tile(found.parts, tile, encoding, smooth=False), encoding
        ):
            self.gaps.update([self._unread[tile]] if tile in self._plan.pieces else [])
            return
        enlarged = {part.place: part for part in found.parts if part.source != tile}
        if not enlarged:
            return
        self.coarsest_zoom = min(self.coarsest_zoom, *(p.source.z for p in enlarged.values()))
        side = self.tile_pixels
        places = pixels.places_of(found.parts, tile, self._painter.decoded, side, smooth=False)

        def part_at(x: float, y: float) -> pixels.MemberPart | None:
            pixel = min(side - 1, int(x * side)), min(side - 1, int(y * side))
            return enlarged.get(cast(int, places.getpixel(pixel)))

        for index, x, y in self._plan.places.get(tile, ()):
            if 0 <= x < 1 and 0 <= y < 1 and (part := part_at(x, y)):
                self._enlarged[part.member, part.source.z].append(index)
        if (top := self.highest) and top is not before:
            x, y = column_of(top.place.lon, tile.z) % 1, row_of(top.place.lat, tile.z) % 1
            self.highest = top._replace(zoom=part.source.z) if (part := part_at(x, y)) else top


def _any_useful_zoom(stack: Layer) -> Substitutes:
    """As for any layer of heights, each useful zoom that is on board is real ground."""
    return Substitutes(any_from=useful_zooms(stack)[0])
