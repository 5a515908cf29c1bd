"""Google's Map Tiles API, which wants a session token with every tile."""

import asyncio
import contextlib
import random
import re
from urllib.parse import urlencode

import msgspec

from satcached.base.bounded import BoundedDict
from satcached.base.errors import (
    BadTile,
    ConfigError,
    CredentialsRefused,
    Throttled,
    Unavailable,
    Unreachable,
)
from satcached.base.meter import Meter
from satcached.config.settings import UpstreamConfig
from satcached.geo.span import Span
from satcached.geo.tile import Tile, ancestor
from satcached.http.client import HttpClient, Reply
from satcached.http.urls import require_http
from satcached.media.tile_data import Absent, Answer, Validators
from satcached.sources import response
from satcached.sources.secret import SecretFile
from satcached.sources.source import Source

BASE_URL = "https://tile.googleapis.com"
NAME = "Google Maps"  # the attribution that Google asks for where its logo is not shown
FIRST_WAIT_S = 2.0
LONGEST_WAIT_S = 900.0
# The imagery's owners are asked for once for each block of 64 x 64 tiles.
BLOCK_ZOOMS = 6
MAX_BLOCKS = 1024
VIEWPORT_TRIES = 3
MAX_CREDITS = 60
_QUOTA_WORDS = ("quotaexceeded", "ratelimitexceeded", "resource_exhausted")
_SESSION_REQUEST = b'{"mapType":"satellite","language":"en-US","region":"US"}'


class _Session(msgspec.Struct):
    session: str


class _Viewport(msgspec.Struct):
    copyright: str


class GoogleSource(Source):
    """A session is renewed when Google says that it has expired: our clock may be wrong."""

    def __init__(self, config: UpstreamConfig) -> None:
        if config.key_file is None:
            raise ConfigError('upstream.key_file is required with preset = "google"')
        self.origin = "google"
        self.attribution = NAME
        self._base = (config.url or BASE_URL).rstrip("/")
        require_http("url", self._base)
        self._config = config
        self._key = SecretFile("key_file", config.key_file)
        self._client = HttpClient(config)
        self._session: str | None = None
        self._renewing = asyncio.Lock()
        self._wait_s = FIRST_WAIT_S
        self._credits: list[str] = []
        self._tries_left = BoundedDict[tuple[int, Tile], int](MAX_BLOCKS)  # by zoom and block

    async def get(self, tile: Tile, validators: Validators | None, meter: Meter) -> Answer:
        conditions = response.conditions(validators)
        expired, wait_s = None, self._wait_s
        for _ in range(2):
            session = await self._session_other_than(expired, meter)
            query = urlencode({"session": session, "key": self._key.read()})
            url = f"{self._base}/v1/2dtiles/{tile}?{query}"
            reply = await self._client.ask(url, self._config.headers | conditions, meter)
            words = _error_text(reply)
            if "expired" not in words and not (reply.status == 400 and "session" in words):
                break
            expired = session
        self._raise_if_refused(reply, wait_s, session)
        self._wait_s = FIRST_WAIT_S
        if reply.status == 400 and '"invalid"' in words and "session" not in words:
            return Absent()  # beyond the zoom that Google has here
        answer = await response.interpret(reply, conditional=bool(conditions), config=self._config)
        if not isinstance(answer, Absent):
            await self._learn_credits(tile, session, meter)
        return answer

    def restore(self, description: str) -> None:
        self._add_credits(description)

    async def close(self) -> None:
        await self._client.close()

    async def _session_other_than(self, expired: str | None, meter: Meter) -> str:
        async with self._renewing:  # concurrent requests share one renewal
            if self._session is None or self._session == expired:
                self._session = None
                self._session = await self._create_session(meter)
            return self._session

    async def _create_session(self, meter: Meter) -> str:
        url = f"{self._base}/v1/createSession?{urlencode({'key': self._key.read()})}"
        headers = self._config.headers | {"Content-Type": "application/json"}
        wait_s = self._wait_s
        try:
            reply = await self._client.ask(url, headers, meter, _SESSION_REQUEST)
            self._raise_if_refused(reply, wait_s)
            response.raise_unless_ok(reply, self._config)
            return msgspec.json.decode(reply.plain_body(), type=_Session).session
        except (BadTile, msgspec.DecodeError) as error:
            raise Unreachable(f"Google did not start a session: {error}") from None

    async def _learn_credits(self, tile: Tile, session: str, meter: Meter) -> None:
        """A failure here does not cost the tile, which is paid for."""
        block = ancestor(tile, max(0, tile.z - BLOCK_ZOOMS))
        place = tile.z, block
        if not (tries := self._tries_left.get(place, VIEWPORT_TRIES)):
            return
        self._tries_left[place] = 0  # other requests need not ask meanwhile
        box = Span(block.z, block.x, block.x, block.y, block.y).box
        # Google's range of longitudes leaves out 180 itself.
        edges = {n: f"{max(-179.9999, min(v, 179.9999)):.6f}" for n, v in box._asdict().items()}
        try:
            query = urlencode({"session": session, "key": self._key.read(), "zoom": tile.z} | edges)
            url = f"{self._base}/tile/v1/viewport?{query}"
            reply = await self._client.ask(url, self._config.headers, meter)
            self._add_credits(msgspec.json.decode(reply.plain_body(), type=_Viewport).copyright)
        except (Unavailable, ValueError):
            self._tries_left[place] = tries - 1

    def _add_credits(self, line: str) -> None:
        """The attribution names the owners of all that was fetched. Maps take it as HTML."""
        names = (" ".join(name.split())[:100] for name in re.sub("[<>]", "", line).split(","))
        self._credits = list(dict.fromkeys(filter(None, (*self._credits, *names))))[-MAX_CREDITS:]
        if self._credits:
            self.description = ", ".join(self._credits)
            self.attribution = f"{NAME} | {self.description}"

    def _raise_if_refused(self, reply: Reply, wait_s: float, session: str = "") -> None:
        """`wait_s` is from when the request began, so requests that fail together count once."""
        words = _error_text(reply)
        if not words and reply.status not in (403, 429):
            return
        report = response.report_of(reply)
        reason = report.shown(self._config, [session]) if report else ""
        said = f" It says: {reason}." if reason else ""
        if reply.status == 429 or any(word in words for word in _QUOTA_WORDS):
            self._wait_s = min(2 * wait_s, LONGEST_WAIT_S)
            wait_s = response.retry_after(reply, wait_s * random.uniform(1, 1.25))
            raise Throttled(f"Google's quota is used up.{said}", wait_s)
        if reply.status == 403 and "account and region" in words:
            raise CredentialsRefused(
                "Google gives no satellite tiles to this account and region, as for projects "
                "that are billed in the European Economic Area. A new key will not help."
            )
        if reply.status == 403 or "api key" in words or "api_key_invalid" in words:
            raise CredentialsRefused(f"Google refuses the API key in upstream.key_file.{said}")
        if reply.status in (400, 401) and ("session" in words or "expired" in words):
            raise Unreachable(f"Google refuses even a new session.{said}")


def _error_text(reply: Reply) -> str:
    """For matching only. It is never shown, since it may quote the key."""
    with contextlib.suppress(BadTile):
        return reply.plain_body().decode(errors="replace").lower() if reply.status >= 400 else ""
    return ""
