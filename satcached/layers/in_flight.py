"""The fetches under way. A tile has at most one, from its request until it is in the store."""

import asyncio
from collections.abc import Callable, Coroutine
from dataclasses import dataclass, field
from typing import Any

import structlog

from satcached.base.errors import BadTile, Unavailable, Unreachable
from satcached.geo.tile import Tile
from satcached.links.link import Permit
from satcached.media.tile_data import Answer, Validators
from satcached.store.tiles.batch_write import WriteResult

log = structlog.get_logger()


@dataclass(eq=False, slots=True)
class Fetch:
    """`answer` is set when the source has answered, and `result` when the store has."""

    tile: Tile
    job: int | None = None
    may_be_stored: bool = True  # if so, the request is conditional
    vehicle: str | None = field(default=None, kw_only=True)  # whose miss it is, if not our own
    priority: int | None = field(default=None, kw_only=True)  # of its job, for a station
    validators: Validators | None = field(default=None, kw_only=True)  # a job has read them ahead
    task: asyncio.Task[None] = field(init=False)
    answered: asyncio.Event = field(default_factory=asyncio.Event)
    answer: Answer | Unavailable | None = None
    result: WriteResult | None = None
    was_left_out: bool = False  # its batch ended without it, so a client asks again

    def when_done(self, callback: Callable[["Fetch"], None]) -> None:
        self.task.add_done_callback(lambda _: callback(self))


class InFlightFetches(dict[Tile, Fetch]):
    def __init__(self) -> None:
        super().__init__()
        self.watchers: list[Callable[[Tile], None]] = []  # told of each fetch that ends
        self._batches: set[asyncio.Task[None]] = set()

    def start(
        self, fetch: Fetch, work: Coroutine[Any, Any, None], permit: Permit | None = None
    ) -> Fetch:
        # A callback, because a task that is cancelled before it starts runs none of its code.
        def finish(task: asyncio.Task[None]) -> None:
            del self[fetch.tile]
            for watcher in self.watchers:
                watcher(fetch.tile)
            if permit:
                permit.release()
            if not task.cancelled() and (error := task.exception()):
                log.error("fetch broke down", tile=str(fetch.tile), exc_info=error)
                fetch.answer = BadTile("An internal error stopped the fetch; see the log.")
            if fetch.answer is None:
                fetch.answer = Unreachable("The fetch was stopped before it finished.", 1)
            fetch.answered.set()

        self[fetch.tile] = fetch
        fetch.task = asyncio.create_task(work)
        fetch.task.add_done_callback(finish)
        return fetch

    def start_batch(
        self, work: Coroutine[Any, Any, None], fetches: list[Fetch], permit: Permit
    ) -> None:
        """`work` is the one request that answers these fetches."""

        def finish(task: asyncio.Task[None]) -> None:
            self._batches.remove(task)
            permit.release()
            if not task.cancelled() and (error := task.exception()):
                log.error("batch broke down", tile=str(fetches[0].tile), exc_info=error)
                broken = BadTile("An internal error stopped the fetch; see the log.")
                fetches[0].answer = fetches[0].answer or broken
            for fetch in fetches:
                if not fetch.answered.is_set():
                    fetch.was_left_out = not task.cancelled()
                    fetch.answered.set()

        task = asyncio.create_task(work)
        self._batches.add(task)
        task.add_done_callback(finish)

    async def cancel_unanswered(self) -> None:
        tasks = [fetch.task for fetch in self.values() if fetch.answer is None]
        tasks += self._batches
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
