"""The open connections: limits their number, and checks their timeouts."""

import asyncio
from collections.abc import Callable

from satcached.api.server.transport.connection import Connection
from satcached.config.settings import ServerConfig

MAX_CHECK_INTERVAL_S = 1.0


class ConnectionRegistry:
    def __init__(self, config: Callable[[], ServerConfig], now: Callable[[], float]) -> None:
        self._config, self._now = config, now
        self._connections: set[Connection] = set()
        self._timer: asyncio.TimerHandle | None = None

    def add(self, new: Connection) -> None:
        """At the limit one is evicted, so that other clients cannot lock the onboard one out."""
        evicted, config = None, self._config()
        if len(self._connections) >= config.max_connections:
            now = self._now()
            evicted = min(self._connections, key=lambda each: each.keep_priority(now, config))
            if evicted.is_local and not new.is_local:
                evicted = new
        self._connections.add(new)
        if evicted:
            self.remove(evicted)
            evicted.abort()
        self._schedule_check(config)

    def remove(self, connection: Connection) -> None:
        self._connections.discard(connection)

    def abort_all(self) -> None:
        if self._timer:
            self._timer.cancel()
        for connection in list(self._connections):
            connection.abort()

    def _schedule_check(self, config: ServerConfig) -> None:
        if self._timer is None and self._connections:
            delay = min(MAX_CHECK_INTERVAL_S, config.request_timeout / 4, config.idle_timeout / 4)
            self._timer = asyncio.get_running_loop().call_later(delay, self._enforce_timeouts)

    def _enforce_timeouts(self) -> None:
        self._timer, now, config = None, self._now(), self._config()
        self._schedule_check(config)
        for connection in list(self._connections):
            connection.enforce_timeouts(now, config)
