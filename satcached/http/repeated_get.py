"""A GET that differs from an earlier one only in its path, as a job's requests do.

aiohttp's session builds each request anew, at a quarter of a tile's cost. This sends the headers
that it built last time. The connections, TLS and the parser are still aiohttp's.
"""

import asyncio
from typing import Self

import aiohttp
from aiohttp.client_proto import ResponseHandler
from aiohttp.connector import Connection
from aiohttp.http import HttpProcessingError, RawResponseMessage
from yarl import URL

_CLOSED = (aiohttp.ClientOSError, aiohttp.ServerDisconnectedError)
_SWITCHING_PROTOCOLS = 101


class RepeatedGet:
    """The headers of a GET that was sent, ready to go out again with another path."""

    def __init__(
        self, session: aiohttp.ClientSession, given: dict[str, str], sent: aiohttp.RequestInfo
    ) -> None:
        """`given` are the headers from which the session made `sent`, with no proxy."""
        self.session, self.given, self.sent = session, given, sent
        lines = "".join(f"{name}: {value}\r\n" for name, value in sent.headers.items())
        self.after_path = f" HTTP/1.1\r\n{lines}\r\n".encode(errors="ignore")
        self._url: URL = sent.url
        self._request: aiohttp.ClientRequest | None = None

    async def connect(self) -> Connection:
        if self._request is None:  # the pool reads only the server's address from it
            self._request = aiohttp.ClientRequest("GET", self._url, loop=asyncio.get_running_loop())
        if (connector := self.session.connector) is None:
            raise aiohttp.ClientConnectionError
        try:
            return await connector.connect(self._request, [], self.session.timeout)
        except TimeoutError as error:
            raise aiohttp.ConnectionTimeoutError from error


class RepeatedResponse:
    """The answer to a RepeatedGet. It has those parts of aiohttp's that HttpClient reads."""

    def __init__(self, get: RepeatedGet, path: str) -> None:
        """`path` has been through `urls.sendable`."""
        self._get, self.request_info = get, get.sent
        self._bytes = b"GET " + path.encode() + get.after_path

    async def __aenter__(self) -> Self:
        # The server may just have closed a kept connection, so the session also tries twice.
        for is_last_try in (False, True):
            self._connection = connection = await self._get.connect()
            try:
                protocol = self._send(connection)
                head, self.content = await protocol.read()
                while _is_interim(head):
                    head, self.content = await protocol.read()
                break
            except BaseException as error:
                connection.close()
                if isinstance(error, HttpProcessingError):
                    raise aiohttp.ClientResponseError(self.request_info, ()) from error
                if is_last_try or not isinstance(error, _CLOSED):
                    raise
        self.status, self.headers, self.raw_headers = head.code, head.headers, head.raw_headers
        length = head.headers.get("Content-Length")
        self.content_length = int(length) if length and length.isdecimal() else None
        return self

    async def __aexit__(self, *_: object) -> None:
        self._connection.release()  # which closes it, unless the whole answer has come

    def _send(self, connection: Connection) -> ResponseHandler:
        protocol = connection.protocol
        if protocol is None or protocol.transport is None or protocol.transport.is_closing():
            raise aiohttp.ServerDisconnectedError
        protocol.set_response_params(read_until_eof=True, auto_decompress=False)
        protocol.transport.write(self._bytes)
        return protocol


def _is_interim(head: RawResponseMessage) -> bool:
    return 100 <= head.code < 200 and head.code != _SWITCHING_PROTOCOLS
