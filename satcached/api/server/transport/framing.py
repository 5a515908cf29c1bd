"""Splits a client's bytes into requests, so that each can go to the fast path or to aiohttp.

httptools validates each request. It does not say where one ends, so it gets one head at a time.
"""

import re
from types import SimpleNamespace

from httptools import HttpParserError, HttpParserUpgrade, HttpRequestParser

MAX_HEAD_BYTES = 16_384

_BLANK_LINES = re.compile(rb"[\r\n]*")
_UPGRADE = re.compile(rb"(?im)^upgrade:.*\n")
# The method, with the scheme and host if the target has them; then the path.
_PATH = re.compile(rb"([A-Z]+ +(?:[A-Za-z]+://[^/?# ]*)?)(/[^?# \r\n]*)")
_SLASHES = re.compile(rb"//+")
# Where a chunked body may end; its last line break can straddle two packets.
_POSSIBLE_END = re.compile(rb"\A\r?\n|(?<=\n)\r\n")


class Unreadable(Exception):
    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


class RequestReader:
    """Splits one client's bytes into requests.

    After `next_head`, `headers` are that request's, and `in_body` says if a body follows.
    """

    def __init__(self) -> None:
        self._parser = HttpRequestParser(self)
        self.headers: list[tuple[bytes, bytes]] = []
        self.in_body = False
        self._buffer = b""
        self._offset = 0
        self._is_complete = False
        self._body_left = 0
        self._chunks: HttpRequestParser | None = None

    @property
    def has_more(self) -> bool:
        return bool(self._buffer)

    def feed(self, data: bytes) -> None:
        self._buffer, self._offset = self._buffer[self._offset :] + data, 0

    def clear(self) -> None:
        """Frees the buffer now: a reference cycle with the parser would keep it until a GC run."""
        self._buffer, self._offset, self.headers = b"", 0, []

    def next_head(self) -> bytes | None:
        """None until a whole head has come. Raises Unreadable."""
        if self._buffer[self._offset : self._offset + 1] in b"\r\n":
            blank = _BLANK_LINES.match(self._buffer, self._offset)
            self._take(blank.end() if blank else self._offset)
        end = self._buffer.find(b"\r\n\r\n", self._offset, self._offset + MAX_HEAD_BYTES)
        if end < 0:
            self._check_partial_head()
            return None
        return self._parse(_with_single_slashes(self._take(end + 4)))

    def next_body_part(self) -> bytes:
        """The body bytes received so far, with any chunk framing. Raises Unreadable."""
        if self._chunks is None:
            part = self._take(min(self._offset + self._body_left, len(self._buffer)))
            self._body_left -= len(part)
            self.in_body = self._body_left > 0
            return part
        start, buffer = self._offset, self._buffer
        while self.in_body and self._buffer:
            end = _POSSIBLE_END.search(buffer, self._offset)
            stop = end.end() if end else len(buffer)
            try:
                self._chunks.feed_data(self._take(stop))
            except HttpParserError:
                raise Unreadable(400, "The body's chunks are malformed.") from None
        return buffer[start : self._offset] if self._buffer else buffer[start:]

    def on_header(self, name: bytes, value: bytes) -> None:
        self.headers.append((name, value))

    def on_message_complete(self) -> None:
        self._is_complete = True

    def _take(self, end: int) -> bytes:
        taken = self._buffer[self._offset : end]
        self._offset = end
        if end == len(self._buffer):
            self._buffer, self._offset = b"", 0
        return taken

    def _parse(self, head: bytes) -> bytes:
        self.headers, self._is_complete = [], False
        try:
            self._parser.feed_data(head)
        except HttpParserError as error:
            raise _malformed(error) from None
        except HttpParserUpgrade:
            # Java's client and `curl --http2` offer HTTP/2 this way. Declining is allowed.
            if not _UPGRADE.search(head):
                raise Unreadable(400, "This server speaks only HTTP/1.") from None
            self._parser = HttpRequestParser(self)
            return self._parse(_UPGRADE.sub(b"", head))
        if not self._is_complete:
            self._expect_body(head)
        return head

    def _expect_body(self, head: bytes) -> None:
        def ended() -> None:
            self.in_body = False

        headers = {name.lower(): value for name, value in self.headers}
        self._parser, self._chunks, self.in_body = HttpRequestParser(self), None, True
        if b"transfer-encoding" in headers:
            self._chunks = HttpRequestParser(SimpleNamespace(on_message_complete=ended))
            self._chunks.feed_data(head)
        elif b"content-length" in headers:
            self._body_left = int(headers[b"content-length"].strip().lstrip(b"0") or 0)
        else:
            raise Unreadable(400, "This server speaks only HTTP/1.")

    def _check_partial_head(self) -> None:
        partial = self._buffer[self._offset : self._offset + MAX_HEAD_BYTES]
        try:
            HttpRequestParser(SimpleNamespace()).feed_data(partial)
        except (HttpParserError, HttpParserUpgrade) as error:
            raise _malformed(error) from None
        if len(partial) == MAX_HEAD_BYTES:
            raise Unreadable(431, f"A request's line and headers may take {MAX_HEAD_BYTES} bytes.")


def _with_single_slashes(head: bytes) -> bytes:
    """A base address that ends in / is often joined to a path that starts with one.

    This comes before all routing, so a request gets the access rule of the route that answers it.
    """
    if b"//" in head and (found := _PATH.match(head)):
        return found[1] + _SLASHES.sub(b"/", found[2]) + head[found.end() :]
    return head


def _malformed(error: Exception) -> Unreadable:
    return Unreadable(400, f"The request is not valid HTTP: {error}.")
