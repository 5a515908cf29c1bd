"""Reading request bodies within limits of size, time and memory."""

import asyncio
import contextlib
import io
import socket
import tempfile
from collections.abc import AsyncIterator
from typing import IO

from aiohttp import web
from aiohttp.http import HttpProcessingError

from satcached.base.errors import Invalid, TooLarge, TooSlow, Unavailable
from satcached.config.units import format_size

SMALL_BODY = 64_000
LARGE_BODY = 5_000_000  # It holds a job's 100,000 positions, written with all their digits.
FILE_BODY = 64_000_000
UNCOUNTED_BYTES = 4000  # A body this small is accepted even when MAX_BYTES_HELD is reached.
MAX_BYTES_HELD = 2 * LARGE_BODY
MAX_SPOOLED = SMALL_BODY  # A smaller file stays in memory, so it is read with a full disk too.
MAX_BYTES_ON_DISK = 2 * FILE_BODY
SLOWEST_BYTES_PER_S = 4000
# With a connection's small buffers, a body of this size would come in many costly pieces.
BULK_BODY, BULK_BUFFER_BYTES = 1_000_000, 250_000

FileBody = IO[bytes]  # A handler with `body: FileBody` gets the raw body in a temporary file.


class BodyReader:
    """Limits the total size of the bodies being read or handled, in memory and on disk."""

    def __init__(self) -> None:
        self._held = self._on_disk = 0

    @contextlib.asynccontextmanager
    async def in_file(
        self, request: web.Request, limit: int, timeout_s: float
    ) -> AsyncIterator[FileBody]:
        counted = 0
        try:
            with tempfile.SpooledTemporaryFile(MAX_SPOOLED) as file:
                async for chunk in chunks_of(request, limit, timeout_s):
                    self._on_disk, counted = self._on_disk + len(chunk), counted + len(chunk)
                    if self._on_disk > MAX_BYTES_ON_DISK:
                        raise Unavailable("Too many large requests are arriving at once.", 1)
                    try:
                        await asyncio.to_thread(_write, file, chunk)
                    except OSError as error:
                        raise Unavailable(
                            f"The upload cannot be kept: {error.strerror}.", 60
                        ) from None
                yield file
        finally:
            self._on_disk -= counted

    @contextlib.asynccontextmanager
    async def in_memory(
        self, request: web.Request, limit: int, timeout_s: float
    ) -> AsyncIterator[bytes]:
        body, counted = io.BytesIO(), 0
        try:
            async for chunk in chunks_of(request, limit, timeout_s):
                body.write(chunk)
                if (size := body.tell()) > UNCOUNTED_BYTES:
                    self._held, counted = self._held + size - counted, size
                    if self._held > MAX_BYTES_HELD:
                        raise Unavailable("Too many large requests are arriving at once.", 1)
            yield body.getvalue()  # not a copy
        finally:
            self._held -= counted
            body.close()  # an error's traceback would keep it


def _write(file: IO[bytes], chunk: bytes) -> None:
    file.write(chunk)
    file.flush()


async def chunks_of(request: web.Request, limit: int, timeout_s: float) -> AsyncIterator[bytes]:
    """The body as it arrives. It may pause for `timeout_s`, and must average a minimum rate."""
    too_large = TooLarge(f"The body is over this route's limit of {format_size(limit)}.")
    if (request.content_length or 0) > limit:
        raise too_large
    if request.headers.get("Content-Encoding", "identity").lower() != "identity":
        raise Invalid("The body must not be compressed.")
    if (request.content_length or 0) > BULK_BODY and request.transport:
        request.content.set_read_chunk_size(BULK_BUFFER_BYTES)
        sock = request.transport.get_extra_info("socket")
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, BULK_BUFFER_BYTES)
    loop, size = asyncio.get_running_loop(), 0
    began = loop.time()
    while True:
        deadline = timeout_s + min(loop.time(), began + size / SLOWEST_BYTES_PER_S)
        try:
            async with asyncio.timeout_at(deadline):
                chunk = await request.content.readany()
        except TimeoutError:
            raise TooSlow("The body did not arrive within server.request_timeout.") from None
        except (HttpProcessingError, web.RequestPayloadError, ConnectionError):
            raise Invalid("The body was cut off or malformed.") from None
        if not chunk:
            return
        size += len(chunk)
        if size > limit:
            raise too_large
        yield chunk
