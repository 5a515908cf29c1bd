"""Which tiles of a stack's member nobody sees, because the members above it cover them."""

import asyncio
import itertools
from collections.abc import Iterable, Mapping, Sequence
from weakref import WeakKeyDictionary

from satcached.base.bounded import BoundedDict
from satcached.base.errors import Unavailable
from satcached.geo import columns
from satcached.geo.keys import key_of
from satcached.geo.span import Span
from satcached.geo.tile import Tile
from satcached.layers.layer import Layer

MAX_TESTED = 250_000  # tiles in one go; any more count as seen, and so are fetched
MAX_REMEMBERED = 20_000  # answers, for each member
TESTED_AT_ONCE = 32

ByZoom = Mapping[int, list[Span]]

_answers = WeakKeyDictionary[Layer, tuple[object, BoundedDict[int, bool]]]()


def ground_of(layer: Layer) -> Layer:
    """The member that must have all the ground that no upper one covers: the lowest with a source.

    If none has a source, it is the bottom one.
    """
    members = [each for each in layer.members if not each.config.overlay] or layer.members
    return next((each for each in members if each.has_source), members[0])


def covering(stack: Layer, member: Layer) -> list[Layer]:
    """The members that may hide some of this one. An overlay hides nothing."""
    above = itertools.takewhile(lambda each: each.name != member.name, reversed(stack.members))
    return [each for each in above if not each.config.overlay and not each.why_unavailable()]


async def hidden_among(stack: Layer, member: Layer, tiles: Iterable[Tile]) -> list[Tile]:
    """Those of the tiles that are wholly covered by what is on board now."""
    uppers, hidden = covering(stack, member), []
    state = [(each.name, each.version()) for each in uppers]
    if member not in _answers or _answers[member][0] != state:
        _answers[member] = state, BoundedDict(MAX_REMEMBERED)
    known = _answers[member][1]

    async def test(tile: Tile) -> bool:
        is_hidden = known[key_of(tile)] = await stack.is_hidden(member, tile)
        return is_hidden

    left = itertools.islice(tiles, MAX_TESTED if uppers else 0)
    while some := list(itertools.islice(left, TESTED_AT_ONCE)):
        hidden += [tile for tile in some if known.get(key_of(tile))]
        new = [tile for tile in some if key_of(tile) not in known]
        hidden += itertools.compress(new, await asyncio.gather(*map(test, new)))
        await asyncio.sleep(0)
    return hidden


class StackedArea:
    """An area, and what the members of one stack hold of it. Use it for one plan."""

    def __init__(self, stack: Layer, spans: Iterable[Span]) -> None:
        """`spans` must begin at zoom 0, since a survey may be enlarged from any coarser zoom."""
        self._stack = stack
        self._area = {z: list(same) for z, same in itertools.groupby(spans, lambda span: span.z)}
        self._held: dict[str, ByZoom] = {}

    async def held(self, member: Layer) -> ByZoom:
        """Its stored tiles, as columns. A member that cannot be read holds none."""
        if member.name not in self._held:
            try:
                self._held[member.name] = await self._list(member)
            except Unavailable:
                self._held[member.name] = {}
        return self._held[member.name]

    async def shown_from(self, member: Layer, min_zoom: int) -> list[Span]:
        """Its stored tiles of this zoom or finer, and the coarser ones that are enlarged there."""
        held = await self.held(member)
        return [
            column
            for z, stored in held.items()
            for column in (stored if z >= min_zoom else _leaves(stored, held.get(z + 1, [])))
        ]

    async def hidden(self, member: Layer, min_zoom: int) -> list[Span]:
        """Its tiles that are covered, as are all the area's finer tiles within them.

        The finer ones matter, because the stack fills a gap in them from this member's coarser one.
        """
        maybe = [await self._ground(each) for each in covering(self._stack, member)]
        hidden, finer, allowed = list[Span](), list[Span](), MAX_TESTED
        for z in sorted((z for z in self._area if z >= min_zoom), reverse=True):
            tested = columns.merged(column for ground in maybe for column in ground[z])
            inside = columns.within(self._area.get(z + 1, []), columns.children(tested))
            tested = columns.without(tested, columns.parents(columns.without(inside, finer)))
            tiles = itertools.islice((tile for each in tested for tile in each.tiles()), allowed)
            finer = columns.of_tiles(await hidden_among(self._stack, member, tiles))
            allowed = max(0, allowed - sum(each.size for each in tested))
            hidden += finer
        return hidden

    async def _ground(self, member: Layer) -> ByZoom:
        """Where it may show something: its stored tiles, and the pieces of those it enlarges."""
        held, ground = await self.held(member), dict[int, list[Span]]()
        for z, spans in self._area.items():
            stored = held.get(z, [])
            may_enlarge = not member.has_source or z > member.extent.max_zoom
            enlarged = _leaves(ground.get(z - 1, []), stored) if may_enlarge else []
            ground[z] = stored + columns.within(spans, columns.children(enlarged))
            await asyncio.sleep(0)
        return ground

    async def _list(self, member: Layer) -> ByZoom:
        held = {}
        for z, around in sorted(member.stored_spans().items()):
            near = filter(None, map(around.intersection, self._area.get(z, [])))
            held[z] = await stored_among(member, columns.of_spans(near))
        return held


async def stored_among(layer: Layer, wanted: Sequence[Span]) -> list[Span]:
    """Both are columns. One is listed at a time, so a large survey takes little memory."""
    stored = []
    for column in wanted:
        cells = await layer.count_by_cell([column], column.z)
        stored += columns.of_tiles(Tile(column.z, x, y) for x, y in cells)
    return stored


def _leaves(tiles: list[Span], finer: list[Span]) -> list[Span]:
    return columns.without(tiles, columns.parents(finer))
