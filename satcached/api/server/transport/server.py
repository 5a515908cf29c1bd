"""The HTTP server: accepts connections, and joins them to the fast path and the routes."""

import asyncio
import contextlib
import functools
import socket
from collections.abc import AsyncIterator, Sequence

from aiohttp import web

from satcached.api.server.app import make_app
from satcached.api.server.routing import HttpRoute
from satcached.api.server.transport.connection import Connection
from satcached.api.server.transport.fastpath import FastPath, OnRead
from satcached.api.server.transport.registry import ConnectionRegistry
from satcached.api.services import Services
from satcached.config.settings import ServerConfig

BACKLOG = 1024
RECEIVE_BUFFER_BYTES = 32_768  # limits the kernel's memory for a client; Linux doubles it
SHUTDOWN_S = 0.5


class HttpServer:
    def __init__(self, services: Services, routes: Sequence[HttpRoute]) -> None:
        self._services, self._now = services, services.clock.monotonic
        self._runner = web.AppRunner(make_app(services, routes), shutdown_timeout=SHUTDOWN_S)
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
