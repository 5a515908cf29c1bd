"""Sending an import's next batch while the daemon stores the one before."""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from typing import Any

import msgspec

from satcached.transfer.header import TileRow

# On a slower link, two batches at once could each fall below the rate that the daemon accepts.
QUICK_BATCH_S = 5

OnSent = Callable[[int, Any], None]  # takes a batch's count of rows, and the job after it


def send(batches: Iterable[list[TileRow]], post: Callable[[bytes], Any], on_sent: OnSent) -> None:
    """Two batches that share an address go one after the other, so that its first tile wins."""
    under_way: deque[tuple[int, Future[tuple[Any, float]]]] = deque()
    last: set[tuple[int, int, int]] = set()
    is_quick = False

    def wait_for_oldest() -> bool:
        count, answer = under_way.popleft()
        job, seconds = answer.result()
        on_sent(count, job)
        return seconds < QUICK_BATCH_S

    for rows in batches:
        body, addresses = msgspec.msgpack.encode(rows), {row[:3] for row in rows}
        while len(under_way) > (1 if is_quick and last.isdisjoint(addresses) else 0):
            is_quick = wait_for_oldest()
        under_way.append((len(rows), _start(post, body)))
        last = addresses
    while under_way:
        wait_for_oldest()


def _start(post: Callable[[bytes], Any], body: bytes) -> Future[tuple[Any, float]]:
    """Not in a pool, whose threads would keep a stopped command waiting for the answer."""
    answer: Future[tuple[Any, float]] = Future()

    def run() -> None:
        began = time.monotonic()
        try:
            answer.set_result((post(body), time.monotonic() - began))
        except Exception as error:
            answer.set_exception(error)

    threading.Thread(target=run, name="import-send", daemon=True).start()
    return answer
