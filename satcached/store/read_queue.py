"""Reads tiles in a thread, so that a slow disk does not hold up the event loop.

The reads of one turn of the loop make one batch, and share its thread switch and its transaction.
"""

import asyncio
import contextlib
import queue
import threading
import time
from collections.abc import Callable, Iterator

from satcached.base.tile_data import TileData

Read = TileData | Exception | None
Done = Callable[[Read], None]

# While the disk is quick, the loop waits this long for a batch. That is cheaper than being woken,
# and than passing the GIL to and fro at each row.
WAIT_S = 0.001
# A batch then ends, so that its tiles are sent and its transaction does not delay a checkpoint.
BATCH_S = 0.002


class ReadQueue:
    """It has no limit of its own: a connection waits for one tile at a time."""

    def __init__(
        self,
        read_all: Callable[[Iterator[int]], list[Read]],
        keep: Callable[[int, Read, bool], Read],
        changes: Callable[[], object],
    ) -> None:
        """`read_all` runs in the thread. `keep` sees each result on the loop before its caller.

        It is also told whether the result is still current: `changes` gave the same value before.
        """
        self._read_all, self._keep, self._changes = read_all, keep, changes
        self._waiting: list[tuple[int, Done]] = []  # the batch being read comes first
        self._batches: queue.SimpleQueue[list[int] | Callable[[], object]] = queue.SimpleQueue()
        self._results: queue.SimpleQueue[list[Read]] = queue.SimpleQueue()
        self._thread: threading.Thread | None = None
        self._changes_before: object = None
        self._is_quick, self._is_closed = True, False

    def add(self, key: int, done: Done) -> None:
        if not self._waiting:
            asyncio.get_running_loop().call_soon(self._start_batch)
        self._waiting.append((key, done))

    def close(self, *, wait: bool) -> None:
        """Reads that come later find nothing."""
        self._is_closed = True
        if self._thread:
            self._batches.put([])
            if wait:
                self._thread.join()

    def _start_batch(self) -> None:
        if self._is_closed:
            self._finish_batch([None] * len(self._waiting))
            return
        if self._thread is None:
            self._thread = threading.Thread(target=self._work, name="tile-reader", daemon=True)
            self._thread.start()
        self._changes_before, is_quick = self._changes(), self._is_quick
        self._batches.put([key for key, _ in self._waiting])
        try:
            results = self._results.get(is_quick, WAIT_S)
        except queue.Empty:
            wake = asyncio.get_running_loop().call_soon_threadsafe
            self._batches.put(lambda: wake(self._finish_batch, self._results.get()))
        else:
            self._finish_batch(results)

    def _finish_batch(self, results: list[Read]) -> None:
        batch, self._waiting = self._waiting, self._waiting[len(results) :]
        if self._waiting:
            asyncio.get_running_loop().call_soon(self._start_batch)
        keep, is_current = self._keep, self._changes() == self._changes_before
        # All are kept before any caller goes on, since a caller may change the store.
        results = [
            keep(key, got, is_current) for (key, _), got in zip(batch, results, strict=False)
        ]
        for (_, done), result in zip(batch, results, strict=False):
            try:
                done(result)
            except Exception as error:  # the other callers still need their answers
                report = {"message": "a tile was not delivered", "exception": error}
                asyncio.get_running_loop().call_exception_handler(report)

    def _work(self) -> None:
        while batch := self._batches.get():
            if callable(batch):
                with contextlib.suppress(RuntimeError):  # the loop has closed
                    batch()
                continue
            began = time.monotonic()
            try:
                results = self._read_all(_until(batch, began + BATCH_S))
            except Exception as error:
                results = [error] * len(batch)
            self._is_quick = time.monotonic() - began < WAIT_S * len(results)
            self._results.put(results)
            del results  # or the last batch would stay in memory


def _until(keys: list[int], end: float) -> Iterator[int]:
    for key in keys:
        yield key
        if time.monotonic() > end:
            return
