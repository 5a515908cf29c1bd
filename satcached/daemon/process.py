"""The daemon as a process: signals, systemd, and the interpreter's own settings."""

import asyncio
import contextlib
import gc
import os
import signal
import sys
import threading
from collections.abc import Callable

import structlog
import uvloop

from satcached import __version__
from satcached.api.routes.system.status import headline
from satcached.base import logs
from satcached.base.heap import use_one_heap
from satcached.base.tasks import working
from satcached.daemon import daemon, standby, systemd
from satcached.daemon.config_files import ConfigFiles
from satcached.daemon.reloading import Reloader, ReloadRequests

log = structlog.get_logger()

LONGEST_STOP_S = 4.5
EXIT_RESTART = 75  # sysexits.h: try again
# Worker threads release the GIL this soon, so that they cannot delay a tile.
SWITCH_INTERVAL_S = 0.0005
ALLOCATIONS_A_COLLECTION = 5000

OnReady = Callable[[daemon.Daemon], None]


def run(files: ConfigFiles, *, demo: bool, on_ready: OnReady) -> int:
    """Runs until SIGTERM or SIGINT, or until it needs a restart. Returns the exit status."""
    logs.configure("info")
    use_one_heap()
    sys.setswitchinterval(SWITCH_INTERVAL_S)
    return uvloop.run(_start_and_serve(files, demo, on_ready))


async def _start_and_serve(files: ConfigFiles, demo: bool, on_ready: OnReady) -> int:
    loop, stop, requests = asyncio.get_running_loop(), asyncio.Event(), ReloadRequests()
    loop.add_signal_handler(signal.SIGTERM, stop.set)
    loop.add_signal_handler(signal.SIGINT, stop.set)
    async with requests.listening(), contextlib.AsyncExitStack() as stack:
        running = await standby.start_when_possible(files, requests, stop, stack, demo)
        if running is None:
            return 0
        gc.freeze()  # a collection that walked every imported module would delay a tile
        gc.set_threshold(ALLOCATIONS_A_COLLECTION)
        store = str(running.services.config.store.path)
        log.info("serving", version=__version__, on=running.addresses, store=store)
        systemd.notify(READY=1, STATUS=headline(running.services))
        on_ready(running)
        return await _serve(running, Reloader(running, files, requests), stop)


async def _serve(running: daemon.Daemon, reloader: Reloader, stop: asyncio.Event) -> int:
    """Raises the error of a worker that fails."""
    duties = [
        stop.wait(),
        systemd.report_status(lambda: headline(running.services)),
        reloader.reload_when_asked(),
        reloader.wait_until_restart_is_due(),
    ]
    async with working(duties) as tasks:
        done, _ = await asyncio.wait(tasks + running.workers, return_when=asyncio.FIRST_COMPLETED)
        log.info("stopping")
        systemd.notify(STOPPING=1)
        _force_exit_soon(0 if stop.is_set() else 1)
    done.pop().result()
    return 0 if stop.is_set() else EXIT_RESTART


def _force_exit_soon(status: int) -> None:
    """A stuck DNS look-up or disk must not delay a stop. The store survives a forced exit."""
    timer = threading.Timer(LONGEST_STOP_S, os._exit, [status])
    timer.daemon = True
    timer.start()
