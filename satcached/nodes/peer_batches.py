"""Copies many stored tiles from a local peer in one request."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence

from satcached.base.errors import BadTile
from satcached.base.meter import Meter
from satcached.geo.tile import Tile
from satcached.media.tile_data import Absent, TileData
from satcached.sources import batch_client, frames

Deliver = Callable[[frames.Head, Tile, TileData | Absent], Awaitable[None]]


async def copy(
    endpoint: batch_client.Endpoint,
    tiles: Sequence[Tile],
    meter: Meter,
    deliver: Deliver,
    timeout_s: float,
) -> list[Tile]:
    """Returns the tiles that did not fit in the answer. The timeout is for each tile."""
    left, loop = dict.fromkeys(tiles), asyncio.get_running_loop()

    async def take(head: frames.Head, tile: Tile, answer: TileData | Absent | None) -> None:
        if tile in left:
            del left[tile]
            timeout.reschedule(None)  # our own disk may be the slow one
            if answer is not None:
                await deliver(head, tile, answer)
            timeout.reschedule(loop.time() + timeout_s)

    try:
        async with asyncio.timeout(timeout_s) as timeout:
            some = tiles[: frames.MAX_TILES]
            await batch_client.copy_stored(endpoint, some, frames.MAX_ANSWER_BYTES, meter, take)
    except TimeoutError:
        raise BadTile(f"It took over {timeout_s:g} s.") from None
    if len(left) == len(tiles):
        raise BadTile("Its batch has no answer for any tile.")
    return list(left)
