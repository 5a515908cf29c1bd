"""The state of the node itself."""

import asyncio
import contextlib
from typing import TypeVar

from satcached.base.clock import Clock, SteadyTime, TimeMemory
from satcached.base.errors import StoreDamaged, StoreError
from satcached.config.settings import DEFAULT_LINK
from satcached.store.db import state
from satcached.store.db.database import Database

T = TypeVar("T")

SAVE_WITHIN_S = 1.0


def link_key(kind: str, link: str) -> str:
    """The default link keeps the keys of release 1.0.0."""
    return f"link.{kind}" if link == DEFAULT_LINK else f"link.{kind}.{link}"


class NodeState:
    """What a node keeps apart from tiles and jobs: the date, link usage and run-time settings.

    It lives in the default layer's file.
    """

    def __init__(self, db: Database, clock: Clock) -> None:
        self.db = db
        self.clock = clock
        self.time = SteadyTime(clock, self.load("time", TimeMemory) or TimeMemory())

    def load(self, name: str, kind: type[T]) -> T | None:
        with contextlib.suppress(StoreDamaged):
            return self.db.read_on_loop(state.load, name, kind)
        return None

    def save_soon(self, name: str, value: object) -> None:
        self.db.write_soon(name, lambda db: state.save(db, name, value))

    async def save(self, name: str, value: object) -> None:
        await self.db.write(state.save, name, value)

    async def save_usage(self) -> None:
        """Before another file stores tiles, so that a crash forgets no byte that they cost."""
        writes = [write for key, write in self.db.deferred.items() if key.startswith("link.usage")]
        if writes and not self.db.write_fault:  # a fault here must not hold up the other layers
            with contextlib.suppress(StoreError):
                await self.db.write_lazily(lambda db: [write(db) for write in writes])

    async def try_to_save(self) -> None:
        """Writes what `save_soon` was given. If the store is locked, that is done later."""
        with contextlib.suppress(StoreError, TimeoutError):
            async with asyncio.timeout(SAVE_WITHIN_S):
                await self.db.write_deferred()
