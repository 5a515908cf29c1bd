"""The batch protocol's parser, on whole, cut and damaged input."""

import contextlib
import random
import struct
import zlib

import pytest

from satcached.geo.tile import Tile
from satcached.nodes import frames
from tests.support.mutation import mutants
from tests.support.soak import rounds

FRAMES = [
    frames.Head(1, "usgs", ""),
    frames.Content(2, b"tile" * 9, lifetime_s=60, etag='"a"'),
    frames.NoTile(0, 5),
    frames.NotNow(1, "link-down", 5),
    frames.Same(3, 2),
    frames.Differs(5, 3),
    frames.End(),
]
ANSWER = b"".join(map(frames.write_frame, FRAMES))
ROUNDS = rounds(1000, 200_000)


def read(data):
    found = []
    with contextlib.suppress(ValueError):
        found.extend(frames.AnswerReader(8, 1000).feed(data))
    return found


def test_each_frame_is_given_as_soon_as_it_is_whole():
    reader, ends = frames.AnswerReader(8, 1000), []
    for at in range(len(ANSWER)):
        ends += [(at + 1, frame) for frame in reader.feed(ANSWER[at : at + 1])]
    sizes = [len(frames.write_frame(frame)) for frame in FRAMES]
    assert ends == [(sum(sizes[: n + 1]), frame) for n, frame in enumerate(FRAMES)]


def test_damage_never_gives_a_wrong_frame():
    """Damage may take whole frames out. Their tiles are then unanswered, and asked for again."""
    for data in mutants(ANSWER, ROUNDS):
        found = read(data)
        assert found == [frame for frame in FRAMES if frame in found]


def test_a_malformed_frame_with_a_right_checksum_names_no_other_tile():
    for frame in FRAMES[1:]:
        for body in mutants(frames.write_frame(frame)[8:], ROUNDS // 4):
            prefix = struct.pack(">II", len(body), zlib.crc32(body))
            for found in read(frames.write_frame(FRAMES[0]) + prefix + body)[1:]:
                assert found == frames.End() or set(frames.indexes_of(found)) <= set(range(8))


def test_a_damaged_request_is_refused_or_within_the_limits():
    request = frames.BatchRequest(
        1, [(9, 5, 5, 3), (9, 1, -2, 1)], 9000, held=[bytes(12)] * 2, group=2
    )
    for data in mutants(frames.write_request(request), ROUNDS):
        with contextlib.suppress(ValueError):
            tiles = frames.read_request(data)[1]
            assert len(tiles) <= frames.MAX_TILES
            assert all(tile.is_valid for tile in tiles)


def test_runs_keep_any_order_of_tiles():
    rng = random.Random(1)
    grid = [Tile(z, x, y) for z in (2, 3) for x in range(4) for y in range(4)]
    for tiles in (grid, *(rng.sample(grid, rng.randint(1, 32)) for _ in range(100))):
        request = frames.BatchRequest(1, frames.runs_of(tiles), 0)
        assert frames.read_request(frames.write_request(request))[1] == tiles
    assert len(frames.runs_of(grid)) == 8


@pytest.mark.parametrize(
    ("sent", "cause"),
    [
        (FRAMES[1:2], "out of order"),
        ([*FRAMES, frames.End()], "out of order"),
        ([frames.Head(2)], "version 2"),
        ([*FRAMES[:2], frames.Same(1, 2)], "was answered"),
        ([FRAMES[0], frames.Content(0, bytes(6000))], "over 5,000"),
    ],
)
def test_an_answer_that_breaks_a_rule_is_refused(sent, cause):
    with pytest.raises(ValueError, match=cause):
        list(frames.AnswerReader(8, 1000).feed(b"".join(map(frames.write_frame, sent))))
