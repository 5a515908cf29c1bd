"""Which coarser tiles count as ground when a picture's own cannot be had.

Whoever pinned a job has said that its finest zoom is good enough there. So the job's coarser zooms
do not make up for a hole in that one, and tiles that no pinned job asked for make up for nothing.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence

from satcached.geo.tile import Tile, ancestor
from satcached.layers.layer import Layer
from satcached.render.gather import missing_of, with_pauses

MAX_ZOOMS_COARSER = 3


async def pinned_ground(
    layer: Layer, tiles: Sequence[Tile], missing: Collection[Tile], lowest_zoom: int
) -> dict[Tile, Tile]:
    """For each tile that has one: the finest stored tile that is a pinned job's finest there.

    That is the tile itself or an ancestor, of `lowest_zoom` or finer.
    """
    chains = {
        tile: [ancestor(tile, z) for z in range(tile.z, max(0, lowest_zoom) - 1, -1)]
        async for tile in with_pauses(tiles)
    }
    jobs_of = await layer.pinned_jobs({link for chain in chains.values() for link in chain})
    lacking = {*missing, *await missing_of(layer, [each for each in jobs_of if each not in chains])}
    found = {}
    async for tile in with_pauses(tiles):
        stored = (each for each in finest_of_jobs(chains[tile], jobs_of) if each not in lacking)
        if source := next(stored, None):
            found[tile] = source
    return found


def finest_of_jobs(chain: Sequence[Tile], jobs_of: Mapping[Tile, set[int]]) -> Iterator[Tile]:
    """Of a tile and its ancestors, the finest first: those that are some job's finest there."""
    asked_for_finer: set[int] = set()
    for candidate in filter(jobs_of.__contains__, chain):
        if jobs_of[candidate] - asked_for_finer:
            yield candidate
        asked_for_finer |= jobs_of[candidate]
