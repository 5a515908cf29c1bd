"""Meters name lookups. The system's resolver makes them, so their size is an estimate."""

import socket
import time

import aiohttp
from aiohttp.abc import ResolveResult

from satcached.http.exchange import current_exchange

QUERIES = 2  # for IPv4 and IPv6
MESSAGE_BYTES = 46  # IP, UDP and DNS headers and a question, less the name
RECORD_BYTES = 28
# A lookup that fails sooner than this, with no answer, had no route and sent nothing.
UNANSWERED_S = 1.0


class MeteredResolver(aiohttp.ThreadedResolver):
    """A resolver that meters its lookups. The system makes them, so their size is an estimate."""

    async def resolve(
        self, host: str, port: int = 0, family: socket.AddressFamily = socket.AF_INET
    ) -> list[ResolveResult]:
        meter, began = current_exchange.get().meter, time.monotonic()
        queries = QUERIES * (MESSAGE_BYTES + len(host))
        try:
            found = await super().resolve(host, port, family)
        except OSError as error:
            if error.errno == socket.EAI_NONAME:
                meter(2 * queries)
            elif time.monotonic() - began > UNANSWERED_S:
                meter(queries)
            raise
        if host != "localhost":
            meter(2 * queries + RECORD_BYTES * len(found))
        return found
