"""Keeps a position source open: it connects by TCP or listens for UDP, and tries again for ever.

A source is on board, so no link's rules or budget apply to it.
"""

import asyncio
import contextlib
import os
import socket
import time
from collections.abc import Awaitable, Callable
from ipaddress import ip_address
from typing import Any, Protocol

from satcached.base.clock import Clock
from satcached.config.position import SourceAddress
from satcached.follow.fix import FixReceiver

CONNECT_S = 10
SILENCE_S = 30
FIRST_RETRY_S = 0.5
LAST_RETRY_S = 10
TICK_S = 0.25
TCP_READ_BYTES = 4096
UDP_READ_BYTES = 8192  # the rest of a longer datagram is lost
MOST_CPU = 0.1  # of a core, however much is sent
SHORTEST_PAUSE_S = 0.02

Sender = tuple[Any, ...] | None  # a UDP socket address; None with TCP
Send = Callable[[bytes, Sender], None]  # never waits: what cannot be sent is lost


class Trouble(Exception):
    """Ends a connection. Its words are shown and logged, so they hold no position or secret."""


class Session(Protocol):
    """The protocol's side of one connection."""

    def feed(self, data: bytes, sender: Sender) -> bool:
        """True if the data shows that the source is alive and of the right kind."""

    def tick(self) -> None:
        """Called about every TICK_S."""


class CpuLimit:
    """A limit on the time spent reading, so that a flood cannot slow the serving of tiles."""

    def __init__(self) -> None:
        self._free_at = 0.0

    def pause_s(self, began_cpu: float) -> float:
        now = time.monotonic()
        self._free_at = max(self._free_at, now) + (time.thread_time() - began_cpu) / MOST_CPU
        return self._free_at - now if self._free_at - now >= SHORTEST_PAUSE_S else 0


async def keep_reading(
    address: SourceAddress,
    new_session: Callable[[Send], Session],
    receiver: FixReceiver,
    clock: Clock,
) -> None:
    """For ever. Each connection gets a new session."""

    async def attempt() -> None:
        with await _open(address) as sock:
            await _Connection(sock, new_session, receiver, clock).run()

    await keep_trying(address, attempt, receiver, clock)


async def keep_trying(
    address: SourceAddress,
    attempt: Callable[[], Awaitable[None]],
    receiver: FixReceiver,
    clock: Clock,
) -> None:
    """Repeats `attempt` with back-off, and reports why each one ended."""
    wait_s = FIRST_RETRY_S
    while True:
        began = clock.monotonic()
        try:
            await attempt()
        except Exception as error:  # not even a fault in a parser may end the daemon
            receiver.take_trouble(f"{address.scheme}://{address}: {_cause(error)}")
        if clock.monotonic() - began > LAST_RETRY_S:
            wait_s = FIRST_RETRY_S
        await asyncio.sleep(wait_s)
        wait_s = min(2 * wait_s, LAST_RETRY_S)


def _cause(error: Exception) -> str:
    if isinstance(error, Trouble):
        return str(error)
    if isinstance(error, TimeoutError):
        return "no answer"
    if isinstance(error, OSError) and error.errno:
        return os.strerror(error.errno) if error.errno > 0 else "the host name was not found"
    return f"unexpected {type(error).__name__}"  # its message may quote a position


async def _open(address: SourceAddress) -> socket.socket:
    loop = asyncio.get_running_loop()
    kind = socket.SOCK_DGRAM if address.is_udp else socket.SOCK_STREAM
    async with asyncio.timeout(CONNECT_S):
        found = await loop.getaddrinfo(address.host, address.port, type=kind)
    failure = OSError()
    for family, _, _, _, place in sorted(found):  # IPv4 first, which most instruments use
        try:
            with contextlib.ExitStack() as on_failure:
                sock = on_failure.enter_context(socket.socket(family, kind))
                sock.setblocking(False)
                if address.is_udp:
                    _listen(sock, place)
                else:
                    async with asyncio.timeout(CONNECT_S):
                        await loop.sock_connect(sock, place)
                on_failure.pop_all()
                return sock
        except OSError as error:
            failure = error
    raise failure


def _listen(sock: socket.socket, place: tuple[Any, ...]) -> None:
    host = ip_address(place[0])
    is_group = host.version == 4 and host.is_multicast
    # On any other address, sharing the port would take datagrams away from another program.
    if is_group or place[0].endswith(".255"):
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    sock.bind(place)
    if is_group:
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, host.packed + bytes(4))


class _Connection:
    def __init__(
        self,
        sock: socket.socket,
        new_session: Callable[[Send], Session],
        receiver: FixReceiver,
        clock: Clock,
    ) -> None:
        self._sock, self._receiver, self._now = sock, receiver, clock.monotonic
        self._is_udp = sock.type == socket.SOCK_DGRAM
        self._loop = asyncio.get_running_loop()
        self._limit = CpuLimit()
        self._pause: asyncio.TimerHandle | None = None
        self._failure: Exception | None = None
        self._alive_at, self._is_alive, self._has_data = self._now(), False, False
        self._session = new_session(self._send)

    async def run(self) -> None:
        self._resume()
        try:
            while self._failure is None:
                if self._now() - self._alive_at > SILENCE_S:
                    what = "no position in what it sent" if self._has_data else "nothing received"
                    raise Trouble(f"{what} for {SILENCE_S} s")
                self._session.tick()
                await asyncio.sleep(TICK_S)
            raise self._failure
        finally:
            self._loop.remove_reader(self._sock.fileno())
            if self._pause:
                self._pause.cancel()

    def _resume(self) -> None:
        self._loop.add_reader(self._sock.fileno(), self._on_readable)

    def _on_readable(self) -> None:
        began = time.thread_time()
        try:
            self._read()
        except BlockingIOError:
            pass
        except Exception as error:
            self._failure = error
            self._loop.remove_reader(self._sock.fileno())
            return
        if pause_s := self._limit.pause_s(began):
            self._loop.remove_reader(self._sock.fileno())
            self._pause = self._loop.call_later(pause_s, self._resume)

    def _read(self) -> None:
        data, sender = self._sock.recvfrom(UDP_READ_BYTES if self._is_udp else TCP_READ_BYTES)
        if not data and not self._is_udp:
            raise Trouble("it closed the connection")
        self._has_data = True
        if self._session.feed(data, sender if self._is_udp else None):
            self._alive_at, self._has_data = self._now(), False
            if not self._is_alive:
                self._is_alive = True
                self._receiver.take_trouble(None)

    def _send(self, data: bytes, to: Sender) -> None:
        with contextlib.suppress(OSError):  # a broken connection shows when it is read
            if to:
                self._sock.sendto(data, to)
            else:
                self._sock.send(data)
