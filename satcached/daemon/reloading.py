"""Reading the config again: on SIGHUP, for `systemctl reload`, or once a fault is mended."""

import asyncio
import contextlib
import signal
from collections.abc import AsyncIterator, Iterator

import structlog

from satcached.base import logs
from satcached.base.errors import SatcachedError
from satcached.base.tasks import wait_for_event
from satcached.daemon import daemon, systemd
from satcached.daemon.config_files import ConfigFiles
from satcached.daemon.startup import START_PROBLEM

log = structlog.get_logger()

RELOAD_PROBLEM = "reload"
COPY_PROBLEM = "last good config"


class ReloadRequests:
    """The requests for a reload: SIGHUP, or a connection to a socket.

    A signal has no answer. So the unit uses the socket, and is told the result.
    """

    def __init__(self) -> None:
        self._asked = asyncio.Event()
        self._callers: list[asyncio.StreamWriter] = []

    @contextlib.asynccontextmanager
    async def listening(self) -> AsyncIterator[None]:
        asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, self._asked.set)
        with contextlib.ExitStack() as stack:
            if path := systemd.reload_socket():
                stack.callback((await asyncio.start_unix_server(self._add_caller, path)).close)
            yield

    async def wait(self) -> None:
        await wait_for_event(self._asked)

    @contextlib.contextmanager
    def answering(self) -> Iterator[None]:
        """Tells those who have asked so far how the block ended."""
        callers, self._callers = self._callers, []
        answer = ""
        try:
            yield
            answer = systemd.RELOADED
        except SatcachedError as error:
            answer = str(error)
            raise
        finally:
            for caller in callers:
                if not caller.is_closing():
                    caller.write(answer.encode(errors="replace"))
                caller.close()

    def _add_caller(self, _: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._callers.append(writer)
        self._asked.set()


class Reloader:
    """Reads the config again, gives it to the daemon, and reports the result."""

    def __init__(
        self, running: daemon.Daemon, files: ConfigFiles, requests: ReloadRequests
    ) -> None:
        self._running, self._files, self._requests = running, files, requests
        self._services = running.services
        self._one_at_a_time = asyncio.Lock()

    async def reload_when_asked(self) -> None:
        while True:
            await self._requests.wait()
            await self._reload()

    async def wait_until_restart_is_due(self) -> None:
        """After a start with a fault, each change of the files is tried.

        A reload cannot apply every key, and cannot renew systemd's copies of the secrets.
        """
        while START_PROBLEM in self._services.config_problems:
            await self._files.wait_for_change()
            if await self._reload() and START_PROBLEM in self._services.config_problems:
                return
        await asyncio.Future()

    async def _reload(self) -> bool:
        """True if the config file itself could be read, whatever came after that."""
        config = None
        async with self._one_at_a_time:
            systemd.notify(RELOADING=1)
            try:
                with self._requests.answering():
                    config = self._files.load()
                    await self._note_reloaded(await self._running.reload(config))
            except SatcachedError as error:
                log.error("reload refused; the old settings stand", reason=str(error))
                self._services.note_config_problem(RELOAD_PROBLEM, f"A reload was refused: {error}")
            systemd.notify(READY=1)
        return config is not None

    async def _note_reloaded(self, postponed: list[str]) -> None:
        logs.configure(self._services.config.server.log_level)
        unsaved = await self._files.keep_as_good(is_whole=not postponed)
        self._services.note_config_problem(COPY_PROBLEM, unsaved)
        if postponed:
            log.warning("reloaded", needs_restart=postponed)
            problem = f"Restart satcached to apply the change to {', '.join(postponed)}."
            self._services.note_config_problem(RELOAD_PROBLEM, problem)
            return
        self._services.note_config_problem(RELOAD_PROBLEM, None)
        self._services.note_config_problem(START_PROBLEM, None)
        log.info("reloaded")
