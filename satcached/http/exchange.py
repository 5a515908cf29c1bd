"""One request and its answer, as the sockets that carry them see it."""

import asyncio
import math
from contextvars import ContextVar

from satcached.base.errors import Unavailable
from satcached.base.meter import Meter
from satcached.http.metered_socket import MeteredSocket


class Exchange:
    def __init__(self, meter: Meter, deadline: asyncio.Timeout, *, is_tls: bool) -> None:
        self.meter = meter
        self.is_tls = is_tls
        self.sockets: list[MeteredSocket] = []  # several while it connects, then one
        self.error: Unavailable | None = None  # why it was broken off
        self.failed_handshake_bytes = 0
        self.quiet_s = 0.0  # since a packet came for it
        self.is_patient = False  # silence does not end it
        self.is_answered = False
        self.deadline = deadline
        self._received_before = 0
        self._sends_until = 0.0

    def use(self, sock: MeteredSocket) -> None:
        self.sockets = [sock]
        sock.hand_to(self.meter)
        self._received_before = sock.counters.bytes_received if sock.counters else 0

    def count(self, size: int = 0) -> None:
        for sock in self.sockets:
            sock.count(size)

    @property
    def is_estimated(self) -> bool:
        return any(sock.counters is None for sock in self.sockets)

    @property
    def has_counters(self) -> bool:
        """False until they have been read once, since a system may have none."""
        counters = self.sockets[0].counters if self.sockets else None
        return counters is not None and counters.segments_in > 0

    def expect(self, size: int | None) -> None:
        """The answer's length, if it has one. Some of it arrives even after an abort."""
        self._sends_until = self._received_before + (math.inf if size is None else size)

    def expect_no_more(self) -> None:
        self._sends_until = 0

    def answered(self) -> None:
        self.is_answered, self._sends_until = True, 0

    def break_off(self, error: Unavailable) -> None:
        """Makes the request raise `error`. A sink that is at work is not interrupted."""
        self.error = self.error or error
        if self.deadline.when() is not None and not self.deadline.expired():
            self.deadline.reschedule(0)

    def close_sockets(self, *, is_server_closing: bool = False) -> None:
        for sock in self.sockets:
            sock.close(sends_until=self._sends_until, is_server_closing=is_server_closing)

    def release_sockets(self) -> None:
        """Meters the rest, and closes a connection that will not be used again."""
        for sock in self.sockets:
            if sock.transport is None or sock.transport.is_closing():
                self.close_sockets(is_server_closing=self.is_answered)
            else:
                sock.settle()
                sock.set_probing(False)
        self.sockets = []


# aiohttp gives its socket factory and its resolver no word of the request that they serve.
current_exchange: ContextVar[Exchange] = ContextVar("current_exchange")
