"""The batch protocol's parser, on whole, cut and damaged input."""

import contextlib
import random
import struct
import zlib

import pytest

from satcached.formats import batch
from satcached.geo.tile import Tile
from tests.support.mutation import mutants
from tests.support.soak import rounds

FRAMES = [
    batch.Head(1, "usgs", ""),
    batch.Content(2, b"tile" * 9, lifetime_s=60, etag='"a"'),
    batch.NoTile(0, 5),
    batch.NotNow(1, "link-down", 5),
    batch.Same(3, 2),
    batch.Differs(5, 3),
    batch.End(),
]
ANSWER = b"".join(map(batch.write_frame, FRAMES))
ROUNDS = rounds(1000, 200_000)


def read(data):
    frames = []
    with contextlib.suppress(ValueError):
        frames.extend(batch.AnswerReader(8, 1000).feed(data))
    return frames


def test_each_frame_is_given_as_soon_as_it_is_whole():
    reader, ends = batch.AnswerReader(8, 1000), []
    for at in range(len(ANSWER)):
        ends += [(at + 1, frame) for frame in reader.feed(ANSWER[at : at + 1])]
    sizes = [len(batch.write_frame(frame)) for frame in FRAMES]
    assert ends == [(sum(sizes[: n + 1]), frame) for n, frame in enumerate(FRAMES)]


def test_damage_never_gives_a_wrong_frame():
    """Damage may take whole frames out. Their tiles are then unanswered, and asked for again."""
    for data in mutants(ANSWER, ROUNDS):
        frames = read(data)
        assert frames == [frame for frame in FRAMES if frame in frames]


def test_a_malformed_frame_with_a_right_checksum_names_no_other_tile():
    for frame in FRAMES[1:]:
        for body in mutants(batch.write_frame(frame)[8:], ROUNDS // 4):
            prefix = struct.pack(">II", len(body), zlib.crc32(body))
            for found in read(batch.write_frame(FRAMES[0]) + prefix + body)[1:]:
                assert found == batch.End() or set(batch.indexes_of(found)) <= set(range(8))


def test_a_damaged_request_is_refused_or_within_the_limits():
    request = batch.Request(1, [(9, 5, 5, 3), (9, 1, -2, 1)], 9000, held=[bytes(12)] * 2, group=2)
    for data in mutants(batch.write_request(request), ROUNDS):
        with contextlib.suppress(ValueError):
            tiles = batch.read_request(data)[1]
            assert len(tiles) <= batch.MAX_TILES
            assert all(tile.is_valid for tile in tiles)


def test_runs_keep_any_order_of_tiles():
    rng = random.Random(1)
    grid = [Tile(z, x, y) for z in (2, 3) for x in range(4) for y in range(4)]
    for tiles in (grid, *(rng.sample(grid, rng.randint(1, 32)) for _ in range(100))):
        request = batch.Request(1, batch.runs_of(tiles), 0)
        assert batch.read_request(batch.write_request(request))[1] == tiles
    assert len(batch.runs_of(grid)) == 8


@pytest.mark.parametrize(
    ("frames", "cause"),
    [
        (FRAMES[1:2], "out of order"),
        ([*FRAMES, batch.End()], "out of order"),
        ([batch.Head(2)], "version 2"),
        ([*FRAMES[:2], batch.Same(1, 2)], "was answered"),
        ([FRAMES[0], batch.Content(0, bytes(6000))], "over 5,000"),
    ],
)
def test_an_answer_that_breaks_a_rule_is_refused(frames, cause):
    with pytest.raises(ValueError, match=cause):
        list(batch.AnswerReader(8, 1000).feed(b"".join(map(batch.write_frame, frames))))
