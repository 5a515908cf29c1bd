"""HTTP as bytes on a socket."""

import asyncio
import contextlib
import socket
from urllib.parse import urlsplit

from tests.support.node import PATIENCE_S, Answer


def request(path, *headers, method="GET", body=b""):
    lines = [f"{method} {path} HTTP/1.1", "Host: localhost", *headers, "", ""]
    return "\r\n".join(lines).encode("latin-1") + body


class Wire:
    def __init__(self, reader, writer):
        self.reader, self.writer = reader, writer

    @classmethod
    async def open(cls, url):
        return cls(*await asyncio.open_connection("127.0.0.1", urlsplit(url).port))

    async def __aenter__(self):
        return self

    async def __aexit__(self, *_):
        self.writer.transport.abort()

    async def ask(self, data):
        self.writer.write(data)
        return await self.answer()

    async def answer(self, *, bodiless=False):
        """None once the connection is closed."""
        with contextlib.suppress(asyncio.IncompleteReadError, ConnectionError):
            async with asyncio.timeout(PATIENCE_S):
                first, *lines = (await self.reader.readuntil(b"\r\n\r\n")).decode().splitlines()
                headers = dict(line.split(": ", 1) for line in lines if line)
                length = 0 if bodiless else int(headers.get("Content-Length", 0))
                return Answer(int(first.split()[1]), headers, await self.reader.readexactly(length))
        return None


async def exchange(url, packets):
    """Sends each packet, then returns a reader of all that came back before the close."""
    loop, received = asyncio.get_running_loop(), asyncio.StreamReader()
    with socket.create_connection(("127.0.0.1", urlsplit(url).port)) as client:
        client.setblocking(False)
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with contextlib.suppress(ConnectionError):
            for packet in packets:
                await loop.sock_sendall(client, packet)
                await asyncio.sleep(0.001)  # so that it arrives as a packet of its own
        with contextlib.suppress(ConnectionError):
            while data := await asyncio.wait_for(loop.sock_recv(client, 65536), PATIENCE_S):
                received.feed_data(data)
    received.feed_eof()
    return received
