"""What keeps the bytes written to the disk few."""

import random

import pytest

from satcached.geo.keys import key_of
from satcached.geo.tile import Tile
from satcached.media.tile_data import Absent, TileData
from satcached.store.tiles import tile_rows, write_queue
from satcached.store.tiles.batch_write import PendingWrite, WriteResult


async def test_a_batch_fills_its_pages_and_each_tile_keeps_its_address(node):
    rng, db = random.Random(1), node.services.store.db
    data = {Tile(9, n % 7, n): rng.randbytes(rng.randrange(500, 9000)) for n in range(301)}
    batch = [(tile, TileData(data[tile], None, bytes(32), 1.0), 0) for tile in data]
    await db.write(tile_rows.put, batch, 1.0)
    assert {tile: db.read_on_loop(tile_rows.read, key_of(tile)).data for tile in data} == data
    unused = "SELECT avg(unused) FROM dbstat WHERE name = 'tiles' AND pagetype = 'leaf'"
    assert node.sql(unused)[0][0] < 400  # about 1,000 in a chance order


def waits(gap_s, count):
    """For tiles at a steady pace: how long each batch waited, and the last after its last tile."""
    timing, began, found = write_queue.Linger(), None, []
    for now in (n * gap_s for n in range(count)):
        if began is not None and (end := timing.ends_at(began)) <= now:
            found.append(end - began)
            began = None
        timing.note_tile(now)
        began = now if began is None else began
    return found, timing.ends_at(began) - now


def test_on_a_slow_link_the_first_tiles_are_written_at_once_and_later_ones_together():
    found, _ = waits(0.3, 200)
    assert found[0] == pytest.approx(write_queue.SHORTEST_LINGER_S)
    assert found[-1] == pytest.approx(max(found)) == write_queue.LONGEST_LINGER_S


@pytest.mark.parametrize("gap_s", [0.001, 6])
def test_the_last_tile_of_a_fast_run_and_a_lone_tile_wait_least(gap_s):
    assert waits(gap_s, 30_000)[1] == pytest.approx(write_queue.SHORTEST_LINGER_S)


async def test_small_answers_hold_back_jobs_by_their_number():
    async def write(batch):
        return [WriteResult.WRITTEN] * len(batch), ""

    queue = write_queue.WriteQueue(write)
    for n in range(write_queue.BACKLOG_ENTRIES):
        assert not queue.is_blocked
        queue.add(PendingWrite(Tile(12, 0, n), Absent(), 0, 0, 0, job=1))
    assert queue.is_blocked
    queue.close()
    await queue.run()
    assert not queue.is_blocked
