"""Streams responses that are too large to hold in memory."""

import asyncio
from collections.abc import AsyncIterator
from typing import BinaryIO
from urllib.parse import quote

from aiohttp import web

from satcached.api.server.routing import Call

CHUNK_BYTES = 256 * 1024


async def stream(
    call: Call, chunks: AsyncIterator[bytes], content_type: str, headers: dict[str, str]
) -> web.StreamResponse:
    """Reads the first chunk before sending headers, so an early error gets an error status."""
    first = await anext(chunks, b"")
    response = web.StreamResponse(headers=headers)
    response.content_type = content_type
    await response.prepare(call.request)
    if call.request.method != "HEAD":
        await response.write(first)
        async for chunk in chunks:
            await response.write(chunk)
    return response


async def file_chunks(file: BinaryIO) -> AsyncIterator[bytes]:
    while chunk := await asyncio.to_thread(file.read, CHUNK_BYTES):
        yield chunk


def attachment(name: str) -> dict[str, str]:
    escaped = quote(name, safe="")
    parameter = f'filename="{name}"' if escaped == name else f"filename*=UTF-8''{escaped}"
    return {"Content-Disposition": f"attachment; {parameter}"}
