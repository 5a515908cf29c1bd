"""Reading the next batch of tiles while the last is written, so that both disks stay busy."""

import contextlib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")

BATCH_BYTES = 1_000_000
# Where no slow link is in the way. Each batch costs a request and a commit.
LOCAL_BATCH_BYTES = 2_500_000


@contextlib.contextmanager
def read_ahead(batches: Iterator[T]) -> Iterator[Iterator[T]]:
    """Runs `batches` on a thread, one batch ahead. That thread has ended when the block does."""

    def taken() -> Iterator[T]:
        coming = thread.submit(next, batches, None)
        while (batch := coming.result()) is not None:
            coming = thread.submit(next, batches, None)
            yield batch

    with ThreadPoolExecutor(1, "read-ahead") as thread:
        yield taken()
