"""Connections that clients share, so that many layers of one host need no more than one does.

Only the connections are shared. Each client has its own headers, cookies and time limits.
"""

import asyncio
import ssl

import aiohttp

from satcached.base.errors import NoAnswer
from satcached.http.connector import MeteredConnector, SilenceWatch
from satcached.http.exchange import Exchange, current_exchange

# Enough for a request that was broken off to be cancelled, and its socket closed.
_TURNS_TO_CLOSE = 5

# A connection serves only clients that trust the same certificates, and name the same proxy.
_Key = tuple[asyncio.AbstractEventLoop, ssl.SSLContext | bool, str | None]
_pools: dict[_Key, tuple[MeteredConnector, set["PoolUser"]]] = {}


class PoolUser:
    """One client's use of the shared connections. The last user to close closes them all."""

    def __init__(self, tls: ssl.SSLContext | bool, proxy: str | None, timeout_s: float) -> None:
        self._key = asyncio.get_running_loop(), tls, proxy
        if self._key not in _pools:
            _pools[self._key] = MeteredConnector(tls), set()
        self._connector, self._users = _pools[self._key]
        self._users.add(self)
        self.session = aiohttp.ClientSession(
            connector=self._connector,
            connector_owner=False,
            timeout=aiohttp.ClientTimeout(connect=timeout_s),
            cookie_jar=aiohttp.DummyCookieJar(),
            auto_decompress=False,
        )
        self.servers: set[tuple[str, int]] = set()  # the addresses and ports that it has reached
        self._exchanges: set[Exchange] = set()
        # A router that has forgotten one connection has forgotten them all.
        self._silence = SilenceWatch(self._exchanges, self._retire_connections)

    def begin(self, exchange: Exchange) -> None:
        """Call in the task that makes the request, and call `end` after it."""
        current_exchange.set(exchange)
        self._silence.add(exchange)

    def end(self, exchange: Exchange) -> None:
        exchange.drop_deadline()
        self._exchanges.discard(exchange)
        if exchange.is_answered:
            self._silence.heard(exchange)
        self._connector.take_sockets_from(exchange)

    async def close(self) -> None:
        """Breaks off its own requests. Those of other users go on to their end."""
        self._silence.stop()
        for exchange in self._exchanges:
            exchange.break_off(NoAnswer("satcached closed the connection."))
            exchange.close_sockets()
        self._retire_connections()  # the link may have changed under them
        self._connector.clear_dns_cache()
        self._users.remove(self)
        if not self._users:
            del _pools[self._key]
            await self._connector.close(abort_ssl=True)
        await self.session.close()
        for _ in range(_TURNS_TO_CLOSE):
            await asyncio.sleep(0)

    def _retire_connections(self) -> None:
        self._connector.retire(self.servers)
