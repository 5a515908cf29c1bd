"""Wiring, start and stop."""

import asyncio
import contextlib
import signal
from collections.abc import AsyncIterator, Callable, Coroutine
from dataclasses import dataclass
from typing import Any

import structlog

from satcached import __version__, listeners
from satcached.api.access import Gate
from satcached.api.server import CORE_ROUTES, serving
from satcached.api.services import Services
from satcached.cache.cache import TileCache
from satcached.cache.uplink import Uplink
from satcached.clock import Clock
from satcached.config import Config
from satcached.prefetch.desk import JobDesk
from satcached.prefetch.products import Products
from satcached.prefetch.scheduler import Scheduler
from satcached.store.foreign import ForeignTiles
from satcached.store.store import Store
from satcached.tokens import Tokens
from satcached.upstream.factory import open_source
from satcached.upstream.source import Source

log = structlog.get_logger()


@dataclass
class Daemon:
    services: Services
    addresses: list[str]
    workers: list[asyncio.Task[None]]


@contextlib.asynccontextmanager
async def running(config: Config, clock: Clock, *, demo: bool = False) -> AsyncIterator[Daemon]:
    """A whole daemon, serving until the block is left. It stops in the reverse of this order."""
    source = _source(config, demo)
    gate = Gate(config.auth, Tokens(config.auth, clock))
    async with contextlib.AsyncExitStack() as stack:
        store = await stack.enter_async_context(Store.open(config.store, clock))
        sockets = stack.enter_context(listeners.listening(config.server))
        services = _wire(config, gate, store)
        if services.raster:
            stack.callback(services.raster.close)
        await services.uplink.configure(config.link, config.upstream, source)
        stack.push_async_callback(services.cache.flights.abort)
        loops = [store.run(), services.scheduler.run(), services.cache.background.run()]
        workers = await stack.enter_async_context(_working(loops))
        await stack.enter_async_context(serving(services, CORE_ROUTES, sockets))
        yield Daemon(services, [listeners.describe(listener) for listener in sockets], workers)


async def serve(config: Config, *, demo: bool, on_ready: Callable[[Daemon], None]) -> None:
    """Runs until SIGTERM or SIGINT, or until a worker fails: a restart is the cure for that."""
    loop, stop = asyncio.get_running_loop(), asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, stop.set)
    async with running(config, Clock(), demo=demo) as daemon:
        log.info("serving", version=__version__, on=daemon.addresses, store=str(config.store.path))
        on_ready(daemon)
        awaited = [asyncio.create_task(stop.wait()), *daemon.workers]
        done, _ = await asyncio.wait(awaited, return_when=asyncio.FIRST_COMPLETED)
        log.info("stopping")
        done.pop().result()


def _source(config: Config, demo: bool) -> Source | None:
    if demo:
        from satcached.upstream.demo import DemoSource

        return DemoSource()
    return open_source(config.upstream) if config.upstream else None


def _wire(config: Config, gate: Gate, store: Store) -> Services:
    uplink = Uplink(store)
    cache = TileCache(store, uplink)
    products = Products(store)
    scheduler = Scheduler(store, cache, uplink, products)
    desk = JobDesk(store, scheduler, products)
    cache.on_rotten = desk.discard_rotten
    raster = ForeignTiles(config.store.raster_path) if config.store.raster_path else None
    started = store.clock.monotonic()
    return Services(config, gate, store, uplink, cache, products, scheduler, desk, raster, started)


@contextlib.asynccontextmanager
async def _working(
    loops: list[Coroutine[Any, Any, None]],
) -> AsyncIterator[list[asyncio.Task[None]]]:
    tasks = [asyncio.create_task(loop) for loop in loops]
    try:
        yield tasks
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
