"""Waiting until the daemon can start.

If the process ended instead, the socket unit would start it again for every waiting client.
"""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Coroutine
from typing import Any

import structlog

from satcached.api.server.transport.connection import closing_answer
from satcached.base.errors import SatcachedError
from satcached.base.tasks import working
from satcached.daemon import daemon, startup, systemd
from satcached.daemon.config_files import ConfigFiles
from satcached.daemon.reloading import ReloadRequests

log = structlog.get_logger()

RETRY_S = 10  # the cause may be elsewhere, such as a disk that is mounted late
REQUEST_S = 2
# The reason is left out, because this client has shown no token.
CANNOT_START = "satcached cannot start. To see why, run: systemctl status satcached"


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
