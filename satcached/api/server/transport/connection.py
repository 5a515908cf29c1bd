"""A client's connection: one request at a time, each to the fast path or to aiohttp."""

import asyncio
from collections.abc import AsyncIterator, Callable
from email.utils import formatdate
from enum import Enum, auto
from http import HTTPStatus
from typing import cast

import msgspec
from aiohttp import web

from satcached.api.server.access import is_local_peer
from satcached.api.server.app import CORS, SERVER
from satcached.api.server.error_formats import ENVELOPED, Failure
from satcached.api.server.transport.fastpath import FastPath, OnRead, Parts, header_lines
from satcached.api.server.transport.framing import RequestReader, Unreadable
from satcached.config.settings import ServerConfig

WRITE_BUFFER_BYTES = 32_768
BODY_BUFFER_BYTES = 65_536
MAX_REQUESTS_IN_A_ROW = 16  # then the event loop serves other clients
LINGER_S = 2.0  # closing on unread bytes would reset the connection, and lose our last answer


class Phase(Enum):
    NEW = auto()  # no request has been dispatched
    HANDLING_FIRST = auto()  # the first request is with aiohttp, or waits for the disk
    HANDLING = auto()  # the same for a later request
    IDLE = auto()  # between requests
    DRAINING = auto()  # the last answer is sent; only the rest of its request's body is read
    CLOSING = auto()  # we have stopped sending, and discard what arrives


class ReadState(Enum):
    OPEN = auto()
    PAUSED = auto()
    EOF = auto()


_HANDLING = (Phase.HANDLING_FIRST, Phase.HANDLING)
LARGE_BODY_BYTES = 2_000_000
SLICE_BYTES = 256 * 1024


def closing_answer(status: int, message: str) -> bytes:
    """A whole error answer, for a request that no route will see."""
    body = msgspec.json.encode(ENVELOPED.render(Failure(status, "", message)))
    headers = {
        "Date": formatdate(usegmt=True),
        "Server": SERVER,
        **CORS,
        "Cache-Control": "no-store",
        "Connection": "close",
        "Content-Type": "application/json",
        "Content-Length": str(len(body)),
    }
    status_line = f"HTTP/1.1 {status} {HTTPStatus(status).phrase}\r\n".encode()
    return status_line + header_lines(headers) + b"\r\n" + body


async def _slices(body: bytes) -> AsyncIterator[bytes]:
    """A body that is sent whole is copied twice, and is kept until the next request."""
    for start in range(0, len(body), SLICE_BYTES):
        yield body[start : start + SLICE_BYTES]


class _AiohttpProtocol(web.RequestHandler):
    """Calls `answered` after each response. Timeouts are left to the connection."""

    def __init__(self, server: web.Server, answered: Callable[[bool], None]) -> None:
        super().__init__(
            server,
            loop=asyncio.get_running_loop(),
            access_log=None,  # type: ignore[arg-type]  # it is slow, and would show ?token=
            auto_decompress=False,
            keepalive_timeout=365 * 86400,
            lingering_time=LINGER_S,
            read_bufsize=BODY_BUFFER_BYTES,
        )
        self._answered = answered

    async def finish_response(
        self, request: web.BaseRequest, resp: web.StreamResponse, start_time: float | None
    ) -> tuple[web.StreamResponse, bool]:
        if (
            isinstance(resp, web.Response)
            and not (resp.prepared or resp.compression)
            and isinstance(resp.body, bytes)
            and len(resp.body) > LARGE_BODY_BYTES
        ):
            resp.headers["Content-Length"] = str(len(resp.body))
            resp.body = _slices(resp.body)
        response, was_reset = await super().finish_response(request, resp, start_time)
        self._answered(bool(response.keep_alive) and not was_reset)
        return response, was_reset


class Connection(asyncio.Protocol):
    """One client's connection. It gives each request to the fast path, or else to aiohttp."""

    _transport: asyncio.Transport

    def __init__(
        self,
        server: web.Server,
        new_fast_path: Callable[[bool, OnRead], FastPath | None],
        now: Callable[[], float],
        on_open: Callable[["Connection"], None],
        on_close: Callable[["Connection"], None],
    ) -> None:
        self.is_local = False
        self._server, self._new_fast_path, self._now = server, new_fast_path, now
        self._on_open, self._on_close = on_open, on_close
        self._reader = RequestReader()
        self._fast: FastPath | None = None
        self._idle_fast_path: FastPath | None = None  # set only while nothing is pending
        self._aiohttp: _AiohttpProtocol | None = None
        self._since = now()  # of the last answer, or the first byte of the next request
        self._unsent = 0
        self._state, self._read_state = Phase.NEW, ReadState.OPEN
        self._write_paused = False  # by asyncio's flow control, in any state

    @property
    def has_stopped_sending(self) -> bool:
        return self._read_state is ReadState.EOF

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._transport.set_write_buffer_limits(WRITE_BUFFER_BYTES)
        self.is_local = is_local_peer(transport.get_extra_info("peername"))
        self._fast = self._new_fast_path(self.is_local, self._on_read)
        self._on_open(self)

    def connection_lost(self, exc: Exception | None) -> None:
        self._state = Phase.CLOSING
        self._on_close(self)
        self._reader.clear()
        if self._aiohttp:
            self._aiohttp.connection_lost(exc)
        self._aiohttp = self._fast = self._idle_fast_path = None

    def data_received(self, data: bytes) -> None:
        if (fast := self._idle_fast_path) and (answer := fast.answer(data)) is not None:
            if answer:
                self._transport.writelines(answer)
            else:
                self._state, self._idle_fast_path = Phase.HANDLING, None
            return
        self._idle_fast_path = None
        if self._state is Phase.CLOSING or (
            self._state is Phase.DRAINING and not self._reader.in_body
        ):
            return
        if not self._reader.has_more and not data.isspace():
            self._since = self._now()
        self._reader.feed(data)
        self._serve()

    def eof_received(self) -> bool:
        """A client may stop sending and still want its answers."""
        self._read_state = ReadState.EOF
        self._serve()
        return self._state is not Phase.CLOSING and not self._reader.in_body

    def pause_writing(self) -> None:
        self._write_paused, self._idle_fast_path = True, None
        if self._aiohttp:
            self._aiohttp.pause_writing()

    def resume_writing(self) -> None:
        self._write_paused, self._since = False, self._now()
        if self._aiohttp:
            self._aiohttp.resume_writing()
        asyncio.get_running_loop().call_soon(self._serve)

    def abort(self) -> None:
        self._transport.abort()

    def keep_priority(self, now: float, config: ServerConfig) -> tuple[bool, float]:
        """The lowest is evicted first: remote before local, and unanswered before answered."""
        has_unsent = self._transport.get_write_buffer_size() > 0
        if has_unsent or self._state in (
            Phase.NEW,
            Phase.HANDLING_FIRST,
            Phase.CLOSING,
        ):
            return self.is_local, self._last_active()
        active = now if self._state is Phase.HANDLING else self._last_active()
        return self.is_local, active + config.request_timeout

    def enforce_timeouts(self, now: float, config: ServerConfig) -> None:
        unsent = self._transport.get_write_buffer_size()
        if unsent != self._unsent:
            self._unsent, self._since = unsent, now
        waited = now - self._last_active()
        if unsent or self._state is Phase.CLOSING:
            if waited > (config.request_timeout if unsent else LINGER_S):
                self.abort()
        elif self._state in _HANDLING:
            self._since = now
        elif self._reader.has_more or self._state is Phase.NEW:
            if waited > config.request_timeout:
                self._refuse(408, "The request did not arrive within server.request_timeout.")
        elif waited > config.idle_timeout:
            self._transport.close()

    def _last_active(self) -> float:
        return max(self._since, self._fast.answered_at) if self._fast else self._since

    def _serve(self) -> None:
        reader, requests_left = self._reader, MAX_REQUESTS_IN_A_ROW
        if self._transport.is_closing():
            return
        try:
            while reader.has_more and self._state is not Phase.CLOSING:
                if reader.in_body:
                    self._feed_aiohttp(reader.next_body_part())
                elif self._write_paused or self._state not in (
                    Phase.NEW,
                    Phase.IDLE,
                ):
                    self._pause_reading()
                    return
                elif (requests_left := requests_left - 1) < 0:
                    asyncio.get_running_loop().call_soon(self._serve)
                    self._pause_reading()
                    return
                elif head := reader.next_head():
                    self._dispatch(head)
                else:
                    break
        except Unreadable as error:
            self._refuse(error.status, str(error))
        if self._read_state is ReadState.EOF:
            if self._state not in _HANDLING:
                self._transport.close()
        elif self._read_state is ReadState.PAUSED and not self._transport.is_closing():
            self._read_state = ReadState.OPEN
            self._transport.resume_reading()

    def _dispatch(self, head: bytes) -> None:
        fast = self._fast
        answer = fast.answer(head) if fast and fast.remember(head, self._reader.headers) else None
        self._state = Phase.HANDLING_FIRST if self._state is Phase.NEW else Phase.HANDLING
        if answer is None:
            self._feed_aiohttp(head)
        elif fast and answer:
            self._send(fast, answer)

    def _on_read(self, request: bytes, answer: Parts | None) -> None:
        if (fast := self._fast) is None or self._transport.is_closing():
            return
        if answer is None:
            self._feed_aiohttp(request)
            return
        self._send(fast, answer)
        if self._idle_fast_path is None or self._read_state is not ReadState.OPEN:
            self._serve()

    def _send(self, fast: FastPath, answer: Parts) -> None:
        self._state = Phase.IDLE
        self._transport.writelines(answer)
        if not fast.keeps_alive:
            self._start_closing()
        elif not self._reader.has_more and not self._write_paused:
            self._idle_fast_path = fast

    def _feed_aiohttp(self, data: bytes) -> None:
        if self._aiohttp is None:
            self._aiohttp = _AiohttpProtocol(self._server, self._answered)
            self._aiohttp.connection_made(self._transport)
        self._aiohttp.data_received(data)

    def _answered(self, keeps_alive: bool) -> None:
        self._since = self._now()
        if self._state not in (Phase.DRAINING, Phase.CLOSING):
            self._state = Phase.IDLE if keeps_alive else Phase.DRAINING
        if self._read_state is ReadState.OPEN:  # aiohttp may have paused, for an unread body
            self._read_state = ReadState.PAUSED
        self._serve()

    def _pause_reading(self) -> None:
        if self._read_state is not ReadState.EOF and not self._transport.is_closing():
            self._read_state = ReadState.PAUSED
            self._transport.pause_reading()

    def _refuse(self, status: int, message: str) -> None:
        if self._reader.in_body and self._state not in _HANDLING:
            self._start_closing()  # this request is already answered
            return
        self._transport.write(closing_answer(status, message))
        self._start_closing()

    def _start_closing(self) -> None:
        was_handling = self._state in _HANDLING
        self._state, self._since, self._idle_fast_path = Phase.CLOSING, self._now(), None
        if was_handling:  # only closing stops the handler
            self._transport.close()
        elif not self._transport.is_closing():
            self._transport.write_eof()
