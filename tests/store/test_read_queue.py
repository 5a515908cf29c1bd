"""The queue of tile reads, on the event loop that the daemon uses."""

import asyncio
import threading

import uvloop

from satcached.store.tiles.read_queue import ReadQueue


def test_a_read_that_is_under_way_at_closing_is_answered():
    reading, may_end, answers = threading.Event(), threading.Event(), []

    def slow_disk(keys):
        reading.set()
        may_end.wait(10)
        return [None for _ in keys]

    async def close_during_a_read():
        queue = ReadQueue(slow_disk, lambda key, found, is_current: found, lambda: 0)
        queue.add(1, answers.append)
        await asyncio.to_thread(reading.wait, 10)
        queue.close(wait=False)
        queue.add(2, answers.append)
        for _ in range(5):
            await asyncio.sleep(0)
        may_end.set()

    uvloop.run(close_during_a_read())
    assert answers == [None, None]
