"""Listening."""

import asyncio
import contextlib
import socket
from collections.abc import AsyncIterator, Sequence

from aiohttp import web

from satcached.api import jobs, link, satellite, status, system, tiles
from satcached.api.app import make_app
from satcached.api.routing import Route
from satcached.api.services import Services

CORE_ROUTES = [
    route for module in (tiles, satellite, jobs, link, status, system) for route in module.routes
]
BACKLOG = 1024
SHUTDOWN_S = 0.5


@contextlib.asynccontextmanager
async def serving(
    services: Services, routes: Sequence[Route], sockets: Sequence[socket.socket]
) -> AsyncIterator[None]:
    runner = web.AppRunner(
        make_app(services, routes),
        access_log=None,  # it would cost a quarter of the throughput, and show ?token=
        auto_decompress=False,
        keepalive_timeout=services.config.server.idle_timeout,
        shutdown_timeout=SHUTDOWN_S,
    )
    await runner.setup()
    assert runner.server
    loop = asyncio.get_running_loop()
    servers = [await loop.create_server(runner.server, sock=s, backlog=BACKLOG) for s in sockets]
    try:
        yield
    finally:
        for server in servers:
            server.close()
        await runner.cleanup()
