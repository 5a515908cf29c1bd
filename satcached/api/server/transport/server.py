"""The HTTP server: accepts connections, and joins them to the fast path and the routes."""

import asyncio
import contextlib
import functools
import socket
from collections.abc import AsyncIterator, Callable, Sequence

from aiohttp import web

from satcached.api.routes.core import load_all_routes
from satcached.api.server.app import make_app
from satcached.api.server.routing import HttpRoute
from satcached.api.server.transport.connection import Connection
from satcached.api.server.transport.fastpath import FastPath, OnRead
from satcached.api.services import Services
from satcached.config.settings import ServerConfig

BACKLOG = 1024
RECEIVE_BUFFER_BYTES = 32_768  # limits the kernel's memory for a client; Linux doubles it
SHUTDOWN_S = 0.5
MAX_CHECK_INTERVAL_S = 1.0


class HttpServer:
    """The daemon's HTTP server, on sockets that are already bound."""

    def __init__(self, services: Services, routes: Sequence[HttpRoute]) -> None:
        self._services, self._now = services, services.clock.monotonic
        app = make_app(services, routes, load_all_routes)
        self._runner = web.AppRunner(app, shutdown_timeout=SHUTDOWN_S)
        self._registry = ConnectionRegistry(self._config, self._now)

    @contextlib.asynccontextmanager
    async def serving(self, sockets: Sequence[socket.socket]) -> AsyncIterator[None]:
        await self._runner.setup()
        assert self._runner.server
        accept = functools.partial(self._new_connection, self._runner.server)
        loop, servers = asyncio.get_running_loop(), []
        try:
            for sock in sockets:
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, RECEIVE_BUFFER_BYTES)
                servers.append(await loop.create_server(accept, sock=sock, backlog=BACKLOG))
            yield
        finally:
            for server in servers:
                server.close()
            await self._runner.cleanup()
            self._registry.abort_all()

    def _config(self) -> ServerConfig:
        """Read at each use, because a reload replaces it."""
        return self._services.config.server

    def _new_connection(self, server: web.Server) -> Connection:
        registry = self._registry
        return Connection(server, self._new_fast_path, self._now, registry.add, registry.remove)

    def _new_fast_path(self, local_peer: bool, on_read: OnRead) -> FastPath | None:
        if not self._config().fast_path:
            return None
        services = self._services
        return FastPath(
            services.layers, services.authorizer, services.clock, self._config, local_peer, on_read
        )


class ConnectionRegistry:
    """The open connections. It limits their number, and checks their timeouts."""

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
