"""The batch route, asked by the real client."""

import asyncio
from unittest import mock

import msgspec
import pytest

from satcached.api import other_nodes
from satcached.geo.tile import Tile
from satcached.media.tile_data import Absent
from satcached.nodes import frames
from satcached.nodes.peer import Peer
from tests.support import tiles
from tests.support.node import until
from tests.support.upstream import Reply

COLUMN = [Tile(3, 1, y) for y in range(8)]


async def copied(node, asked, max_bytes=10**6):
    """What a peer with the same settings takes from one batch."""
    peer = Peer(node.url, node.services.layer, None, lambda url: "")

    def request(version, runs, _, **fields):
        return frames.BatchRequest(version, runs, max_bytes, **fields)

    try:
        with mock.patch("satcached.nodes.peer.BatchRequest", request):
            return {t: got async for t, got in peer.batch(asked, lambda size: None, absent=True)}
    finally:
        await peer.close()


async def test_a_peer_gets_what_is_stored_and_nothing_is_fetched(node, upstream):
    upstream.answers[COLUMN[1]] = Reply(404)
    for tile in COLUMN[:2]:
        await node.tile(*tile)
    node.clock.advance(100)
    got = await copied(node, COLUMN[:3])
    assert got[COLUMN[0]].data == upstream.tile(*COLUMN[0])
    assert got[COLUMN[0]].age_s == pytest.approx(100, abs=5)
    assert len(got[COLUMN[0]].validators.etag) == 42  # the upstream's own
    assert isinstance(got[COLUMN[1]], Absent)
    assert got[COLUMN[2]] is None
    assert upstream.asked == COLUMN[:2]


async def test_an_answer_keeps_to_the_bytes_wanted_but_has_one_tile(node, upstream):
    upstream.tile_size = 5000
    await node.prefetch(3)
    assert list(await copied(node, COLUMN, 16_000)) == COLUMN[:3]
    assert list(await copied(node, COLUMN, 0)) == COLUMN[:1]


async def test_identical_vector_tiles_arrive_as_stored(node, upstream):
    upstream.every = Reply(200, tiles.vector())
    await node.prefetch(3)
    assert [tile.data for tile in (await copied(node, COLUMN, 0)).values()] == [tiles.vector()] * 8


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ([2, [[0, 0, 0, 1]], 0], "version 2"),
        ([1, [[1, 0, 0, 3]], 0], "1/0/2 is outside"),
        ([1, [[12, 0, 0, 1024], [12, 1, 0, 1]], 0], "over 1,024"),
        ([1, [[1, 0, 0, 1], [1, 0, 0, 1]], 0], "twice"),
        ([1, [[3, 0, 0, 8]], 0, False, [], [], 4], "one digest for each"),
    ],
)
async def test_a_bad_request_is_refused_with_its_cause(node, fields, cause):
    answer = await node.post("/tiles/batch", msgspec.msgpack.encode(fields))
    assert (answer.status, cause in answer.text) == (400, True)


async def test_only_so_many_batches_are_answered_at_once(node, upstream, monkeypatch):
    monkeypatch.setattr(other_nodes, "MAX_BATCHES", 1)
    body = frames.write_request(frames.BatchRequest(1, [(0, 0, 0, 1)], 0))
    upstream.hold()
    first = asyncio.create_task(node.post("/tiles/batch", body))
    await until(lambda: upstream.asked)
    assert (await node.post("/tiles/batch", body)).status == 503
    upstream.release()
    assert upstream.tile(0, 0, 0) in (await first).body
    assert (await node.post("/tiles/batch", body)).status == 200


async def test_it_needs_what_a_tile_needs(start_member):
    node, body = (
        await start_member(),
        frames.write_request(frames.BatchRequest(1, [(0, 0, 0, 1)], 0)),
    )
    assert (await node.post("/tiles/batch", body, token=None)).status == 401
    assert (await node.post("/tiles/batch", body, token=node.token(tiles_only=True))).status == 200
