"""Ranges of one version of a file on an HTTP server."""

import hashlib
import re
from collections.abc import Awaitable, Callable

from msgspec import Struct

from satcached.base.errors import BadTile, NoAnswer, Unreachable
from satcached.base.meter import Meter
from satcached.config.settings import UpstreamConfig
from satcached.http.client import HttpClient, Reply, Sink
from satcached.sources import response
from satcached.sources.secret import Credentials
from satcached.tilefiles.pmtiles_index import ByteRange

_CONTENT_RANGE = re.compile(r"bytes (\d{1,19})-\d{1,19}/(\d{1,19}|\*)", re.I)
_STRONG_ETAG = re.compile(r'"[!#-~]{0,200}"')


class Changed(Exception):
    """The file is no longer the version that was asked for."""


class Version(Struct, frozen=True):
    digest: str
    length: int | None
    if_match: str | None  # with it, the server sends no byte of another version
    is_exact: bool  # not if only its length tells it from another


class RemoteFile:
    """A file on an HTTP server, read in ranges. Raises Changed, and otherwise as `Source.get`."""

    def __init__(self, url: str, config: UpstreamConfig) -> None:
        self._sends_if_match = True
        self._url, self._config = url, config
        self._credentials = Credentials(url, config)
        self._client = HttpClient(config)

    async def read(
        self, place: ByteRange, version: Version | None, meter: Meter
    ) -> tuple[Reply, Version]:
        """With no `version`, it reads the present one, and the file may end within the range."""
        reply = await self._ask(place, version, meter, None)
        found = _checked_version(reply, place, version)
        if version and len(reply.body) < place.length:
            raise _too_short()
        return reply, found

    async def stream(
        self,
        place: ByteRange,
        version: Version,
        meter: Meter,
        take: Callable[[Reply, bytes], Awaitable[None]],
    ) -> None:
        """`take` is given no byte of another version."""
        received = 0

        async def sink(head: Reply, piece: bytes) -> None:
            nonlocal received
            if not received:
                _checked_version(head, place, version)
            received += len(piece)
            await take(head, piece)

        _checked_version(await self._ask(place, version, meter, sink), place, version)
        if received < place.length:
            raise _too_short()

    def stop_sending_if_match(self) -> None:
        """Some servers refuse their own ETag."""
        self._sends_if_match = False

    async def close(self) -> None:
        await self._client.close()

    async def _ask(
        self, place: ByteRange, version: Version | None, meter: Meter, sink: Sink | None
    ) -> Reply:
        url, headers = self._credentials.fill(self._url), self._credentials.headers()
        headers["Range"] = f"bytes={place.offset}-{place.offset + place.length - 1}"
        if version and version.if_match and self._sends_if_match:
            headers["If-Match"] = version.if_match
        reply = await self._client.ask(url, headers, meter, limit=place.length, sink=sink)
        if reply.status not in (200, 203, 206, 404, 410, 412, 416):
            response.raise_unless_ok(reply, self._config)
        return reply


def unusable(reason: str) -> Unreachable:
    return Unreachable(f"The archive at upstream.url cannot be used: {reason}", 30, "source-down")


def _too_short() -> NoAnswer:
    return NoAnswer("The upstream sent less than the range that was asked for.")


def _checked_version(reply: Reply, place: ByteRange, expected: Version | None) -> Version:
    if reply.status in (412, 416) and expected:
        raise Changed
    if reply.status in (404, 410):  # this says nothing about any one tile
        raise unusable(f"the server answered {reply.status}. Has the file moved?")
    if reply.status in (200, 203):
        raise unusable(
            "the server ignores Range requests, or a login page is in the way. "
            "The whole file is never downloaded."
        )
    if reply.status != 206:
        response.raise_unless_ok(reply)
    sent = _CONTENT_RANGE.fullmatch(reply.headers.get("Content-Range", ""))
    if not sent or int(sent[1]) != place.offset:
        raise BadTile("The upstream sent another range than the one that was asked for.")
    version = _version_of(reply, None if sent[2] == "*" else int(sent[2]))
    if expected and version.digest != expected.digest:
        raise Changed
    return version


def _version_of(reply: Reply, length: int | None) -> Version:
    """A weak ETag does not promise the same bytes, so the date counts too."""
    etag = reply.headers.get("ETag", "")
    strong = etag if _STRONG_ETAG.fullmatch(etag) else None
    date = "" if strong else reply.headers.get("Last-Modified", "")
    digest = hashlib.sha256(ascii((etag, date, length)).encode()).hexdigest()[:16]
    return Version(digest, length, strong, bool(etag or date))
