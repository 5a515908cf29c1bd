"""Two patterns of asyncio: a wait with a limit, and tasks that last as long as a block."""

import asyncio
import contextlib
import math
from collections.abc import AsyncIterator, Coroutine, Sequence
from typing import Any


async def wait_for_event(event: asyncio.Event, timeout_s: float = math.inf) -> None:
    """Returns when `event` is set or the time is up, and leaves it clear."""
    timer = None
    if timeout_s < math.inf:
        timer = asyncio.get_running_loop().call_later(timeout_s, event.set)
    try:
        await event.wait()
    finally:
        if timer:
            timer.cancel()
    event.clear()


@contextlib.asynccontextmanager
async def working(
    loops: Sequence[Coroutine[Any, Any, object]],
) -> AsyncIterator[list[asyncio.Task[Any]]]:
    """Runs each as a task until the block is left."""
    tasks = [asyncio.create_task(loop) for loop in loops]
    try:
        yield tasks
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
