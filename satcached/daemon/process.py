"""The daemon as a process: signals, systemd, and the interpreter's own settings."""

import asyncio
import contextlib
import gc
import os
import resource
import signal
import sys
import threading
from collections.abc import Callable

import structlog
import uvloop

from satcached import __version__
from satcached.api.routes.status import headline
from satcached.base import logs
from satcached.base.clock import Clock
from satcached.base.errors import SatcachedError
from satcached.base.heap import use_one_heap
from satcached.base.tasks import wait_for_event
from satcached.config.settings import Config
from satcached.daemon import daemon, systemd

log = structlog.get_logger()

LONGEST_STOP_S = 4.5
OPEN_FILES = 4096
# Worker threads release the GIL this soon, so that they cannot delay a tile.
SWITCH_INTERVAL_S = 0.0005
ALLOCATIONS_A_COLLECTION = 5000

Load = Callable[[], Config]


def run(load: Load, *, demo: bool, on_ready: Callable[[daemon.Daemon], None]) -> None:
    """Runs until SIGTERM or SIGINT, or until a worker fails, which needs a restart."""
    config = load()
    logs.configure(config.server.log_level)
    use_one_heap()
    sys.setswitchinterval(SWITCH_INTERVAL_S)
    _allow_open_files(OPEN_FILES + config.server.max_connections)
    uvloop.run(_serve(config, load, demo, on_ready))


async def _serve(
    config: Config, load: Load, demo: bool, on_ready: Callable[[daemon.Daemon], None]
) -> None:
    loop, stop, hang_up = asyncio.get_running_loop(), asyncio.Event(), asyncio.Event()
    loop.add_signal_handler(signal.SIGTERM, stop.set)
    loop.add_signal_handler(signal.SIGINT, stop.set)
    loop.add_signal_handler(signal.SIGHUP, hang_up.set)
    async with daemon.running(config, Clock(), demo=demo) as running:
        services = running.services
        gc.freeze()  # a collection that walked every imported module would delay a tile
        gc.set_threshold(ALLOCATIONS_A_COLLECTION)
        log.info("serving", version=__version__, on=running.addresses, store=str(config.store.path))
        systemd.notify(READY=1, STATUS=headline(services))
        on_ready(running)
        duties = [
            asyncio.create_task(stop.wait()),
            asyncio.create_task(systemd.report_status(lambda: headline(services))),
            asyncio.create_task(_reload_on(hang_up, running, load)),
        ]
        done, _ = await asyncio.wait(duties + running.workers, return_when=asyncio.FIRST_COMPLETED)
        log.info("stopping")
        systemd.notify(STOPPING=1)
        _force_exit_soon(0 if stop.is_set() else 1)
        for duty in duties:
            duty.cancel()
        done.pop().result()


async def _reload_on(signalled: asyncio.Event, running: daemon.Daemon, load: Load) -> None:
    while True:
        await wait_for_event(signalled)
        systemd.notify(RELOADING=1)
        try:
            postponed = await running.reload(load())
        except SatcachedError as error:
            log.error("reload refused; the old settings stand", reason=str(error))
        else:
            logs.configure(running.services.config.server.log_level)
            log.info("reloaded", **{"needs_restart": postponed} if postponed else {})
        systemd.notify(READY=1)


def _force_exit_soon(status: int) -> None:
    """A stuck DNS look-up or disk must not delay a stop. The store survives a forced exit."""
    timer = threading.Timer(LONGEST_STOP_S, os._exit, [status])
    timer.daemon = True
    timer.start()


def _allow_open_files(count: int) -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(OSError, ValueError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(count, hard)), hard))
