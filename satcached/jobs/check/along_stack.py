"""The check for tiles along a way, on a stack."""

from collections.abc import Sequence

from satcached.base.errors import StoreError
from satcached.config.settings import for_layer
from satcached.geo.keys import key_of
from satcached.geo.tile import Tile, ancestor
from satcached.jobs.check.checker import Gap, first_gap, require_sound
from satcached.jobs.planning.hidden import ground_of, hidden_among
from satcached.layers.layer import Layer
from satcached.layers.layers import Layers


async def first_gap_in_stack(stack: Layer, tiles: Sequence[Tile], layers: Layers) -> Gap | None:
    """The first tile for which some member lacks what it would show. Raises StoreError."""
    for layer in (stack, *stack.members):
        if fault := layer.why_unavailable():
            raise StoreError(for_layer(layer.name, fault))
        if cached := layers.writable.get(layer.name):
            require_sound(cached)
    ground, gaps = ground_of(stack), []
    for member in stack.members:
        if member.has_source or member is ground:
            hidden = set(await hidden_among(stack, member, tiles))
            seen = [tile for tile in tiles if tile not in hidden]
            gaps.append(await _first_gap_in(member, seen, layers, is_ground=member is ground))
    return min(filter(None, gaps), key=lambda gap: tiles.index(gap.tile), default=None)


async def _first_gap_in(
    member: Layer, tiles: list[Tile], layers: Layers, *, is_ground: bool
) -> Gap | None:
    """Beyond its last zoom, a member is enlarged. Only the ground must have every tile."""
    finest = member.extent.max_zoom
    if not member.has_source:
        finest = max(member.stored_spans(), default=finest)
    sources = [ancestor(tile, min(tile.z, finest)) for tile in tiles]
    if not (cached := layers.writable.get(member.name)):
        for tile, source in zip(tiles, sources, strict=True):
            if not await member.stored(key_of(source)):
                return Gap(tile, "missing")
        return None
    gap = await first_gap(cached, sources, only_missing=member.config.overlay or not is_ground)
    return gap and Gap(tiles[sources.index(gap.tile)], gap.kind)
