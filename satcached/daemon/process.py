"""The daemon as a process: signals, systemd, the interpreter's settings, and waiting to start.

If it ended and did not wait, the socket unit would start it again for every waiting client.
"""

import asyncio
import contextlib
import gc
import os
import signal
import sys
import threading
from collections.abc import AsyncIterator, Callable, Coroutine
from typing import Any

import structlog
import uvloop

from satcached import __version__
from satcached.api.routes.system.status import headline
from satcached.api.server.transport.connection import closing_answer
from satcached.base import logs
from satcached.base.errors import SatcachedError
from satcached.base.heap import use_one_heap
from satcached.base.tasks import working
from satcached.daemon import daemon, startup, systemd
from satcached.daemon.config_files import ConfigFiles
from satcached.daemon.reloading import Reloader, ReloadRequests

log = structlog.get_logger()

LONGEST_STOP_S = 4.5
EXIT_RESTART = 75  # sysexits.h: try again
# Worker threads release the GIL this soon, so that they cannot delay a tile.
SWITCH_INTERVAL_S = 0.0005
ALLOCATIONS_A_COLLECTION = 5000

OnReady = Callable[[daemon.Daemon], None]

RETRY_S = 10  # the cause may be elsewhere, such as a disk that is mounted late
REQUEST_S = 2
# The reason is left out, because this client has shown no token.
CANNOT_START = "satcached cannot start. To see why, run: systemctl status satcached"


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
        running = await start_when_possible(files, requests, stop, stack, demo)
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


async def start_when_possible(
    files: ConfigFiles,
    requests: ReloadRequests,
    stop: asyncio.Event,
    stack: contextlib.AsyncExitStack,
    demo: bool,
) -> daemon.Daemon | None:
    """None if `stop` is set first. Outside systemd it does not wait, but raises."""
    status = ""
    while not stop.is_set():
        try:
            with requests.answering():
                return await startup.start(files, stack, demo)
        except SatcachedError as error:
            if files.copy_path is None:
                raise
            before, status = status, f"CANNOT START: {error}"
            if status != before:
                log.error("cannot start; waiting until this is mended", reason=str(error))
        await _stand_by(status, [stop.wait(), files.wait_for_change(), requests.wait()])
    return None


async def _stand_by(status: str, events: list[Coroutine[Any, Any, object]]) -> None:
    # Without READY, the boot and an upgrade of the package would wait too.
    systemd.notify(READY=1, STATUS=status)
    async with working([*events, systemd.report_status(lambda: status)]) as tasks, _refusing():
        await asyncio.wait(tasks, timeout=RETRY_S, return_when=asyncio.FIRST_COMPLETED)


@contextlib.asynccontextmanager
async def _refusing() -> AsyncIterator[None]:
    servers = [await asyncio.start_server(_refuse, sock=sock) for sock in systemd.passed_sockets()]
    try:
        yield
    finally:
        for server in servers:
            server.close()


async def _refuse(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    with contextlib.closing(writer), contextlib.suppress(OSError, RuntimeError):
        async with asyncio.timeout(REQUEST_S):
            await reader.read(1)
            writer.write(closing_answer(503, CANNOT_START))
            writer.write_eof()
            while await reader.read(65_536):  # closing on unread bytes would lose the answer
                pass
