"""Waiting for an event, but no longer than a given time."""

import asyncio
import math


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
