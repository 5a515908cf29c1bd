"""A tile server whose addresses follow a URL template."""

import contextlib
import re
from collections.abc import Awaitable, Callable, Mapping, Sequence

from satcached.base.meter import Meter
from satcached.config.settings import UpstreamConfig
from satcached.geo.tile import Tile
from satcached.http import urls
from satcached.http.client import HttpClient, Reply
from satcached.media.tile_data import Absent, Answer, Validators
from satcached.sources import response
from satcached.sources.encoding import ENCODING_HEADER, encoding_named
from satcached.sources.kinds import placeholders
from satcached.sources.kinds.mirrors import Mirrors
from satcached.sources.secret import Credentials
from satcached.sources.source import (
    Deliver,
    OpenStation,
    Source,
    SourceBatch,
    SourceFacts,
    Station,
    Wanted,
)

_FALLBACK_PARAMETER = re.compile(r"(?<=[?&])fallback=parent(&|$)")
_OTHER_ERROR_FORMAT = re.compile(r"[?&]exceptions=(?![^&]*(xml|json))", re.I)
# A satcached's address for tiles, perhaps under a proxy's own path.
_SATCACHED_URL = re.compile(r"([^{}?#]+)(?<!/raster-tiles)/\{z\}/\{x\}/\{y\}[^/?#{}]*(\?[^#]*)?")


class TileServer:
    """A server that is asked for tiles by templates in our spelling, one for each of its hosts."""

    def __init__(
        self,
        templates: Sequence[str],
        config: UpstreamConfig,
        client: HttpClient,
        credentials: Credentials,
        is_trusted: Callable[[str], bool] = lambda url: True,
    ) -> None:
        self._templates = [placeholders.PLACEHOLDER.split(_with_plain_errors(t)) for t in templates]
        self._trusted = [is_trusted(template) for template in templates]
        self._config, self._client, self._credentials = config, client, credentials
        self._mirrors = Mirrors(len(templates), config.absent_statuses)
        self.offers_batches = False  # by its last answer; then it is a satcached
        self.encoding: str | None = None  # of heights, if a satcached has stated one

    async def get(
        self,
        tile: Tile,
        validators: Validators | None,
        meter: Meter,
        given: Mapping[str, str] | None = None,
        priority: int | None = None,
    ) -> Answer:
        """`given` has values for placeholders, which replace the tile's own."""
        preferred = (tile.x + tile.y) % len(self._templates)
        url, conditions = self.url(tile, preferred, given) or "", response.conditions(validators)
        if not url:
            return Absent()
        headers = self._credentials.headers()
        if self.offers_batches:
            headers = headers | response.priority_header(priority)

        def ask(host: int, on_head: Callable[[], None]) -> Awaitable[Reply]:
            own = headers if self._trusted[host] else {}
            target = url if host == preferred else self.url(tile, host, given) or url
            return self._client.ask(target, own | conditions, meter, on_head=on_head)

        reply = await self._mirrors.ask(preferred, ask)
        if response.is_fallback(reply) and _FALLBACK_PARAMETER.search(url):
            # Without it, the other satcached says why it lacks a tile, and sends no picture.
            for parts in self._templates:
                parts[:] = [_FALLBACK_PARAMETER.sub("", part) for part in parts]
            url = _FALLBACK_PARAMETER.sub("", url)
            reply = await self._mirrors.ask(preferred, ask)
        self.offers_batches = response.offers_batches(reply) and _is_from(url, reply)
        self.encoding = encoding_named(reply.headers.get(ENCODING_HEADER)) or self.encoding
        return await response.interpret(reply, conditional=bool(conditions), config=self._config)

    def url(self, tile: Tile, host: int = 0, given: Mapping[str, str] | None = None) -> str | None:
        parts = self._templates[host].copy()
        for at in range(1, len(parts), 2):
            if given and parts[at] in given:
                parts[at] = given[parts[at]]
            elif parts[at] == "key":
                parts[at] = self._credentials.fill("{key}")
            elif (value := placeholders.value(parts[at], tile)) is not None:
                parts[at] = value
            else:
                return None
        return "".join(parts)


def _with_plain_errors(template: str) -> str:
    """A WMS can be asked to send its errors as pictures, which would pass for tiles."""
    if _OTHER_ERROR_FORMAT.search(template):
        return urls.with_parameters(template, EXCEPTIONS=None)
    return template


def _is_from(url: str, reply: Reply) -> bool:
    """False after a redirect to another server."""
    return urls.site(urls.exact(url)) == urls.site(urls.exact(reply.url))


class TemplateSource(Source):
    """A tile server whose address has placeholders for the tile."""

    def __init__(
        self, template: placeholders.Template, config: UpstreamConfig, facts: SourceFacts
    ) -> None:
        self._start_from(facts, urls.origin(template.text))
        self.address = template.mirrors[0]  # with its placeholders
        self._client = HttpClient(config)
        credentials = Credentials(self.address, config)
        self.server = TileServer(template.mirrors, config, self._client, credentials)
        self._template, self._config, self._credentials = template, config, credentials
        self._station: Station | None = None
        self._open_station: OpenStation | None = None

    async def get(self, tile: Tile, validators: Validators | None, meter: Meter) -> Answer:
        return await self.get_for_job(tile, validators, meter, None)

    async def get_for_job(
        self, tile: Tile, validators: Validators | None, meter: Meter, priority: int | None
    ) -> Answer:
        answer = await self.server.get(tile, validators, meter, priority=priority)
        self.encoding = self.server.encoding
        if self.server.offers_batches:
            self._station = self._station or self._find_station()
        self.sends_batches = self.server.offers_batches and self._station is not None
        if self._station:
            self._station.note_single_answer()
        return answer

    def use_stations(self, open_station: OpenStation) -> None:
        self._open_station = open_station

    def plan_batch(self, wanted: Wanted) -> SourceBatch | None:
        return self._station.plan(wanted) if self._station else None

    async def get_batch(self, batch: SourceBatch, meter: Meter, deliver: Deliver) -> None:
        assert self._station
        async with contextlib.aclosing(self._station.get(batch, meter)) as answers:
            async for tile, answer in answers:
                await deliver(tile, answer)

    def _find_station(self) -> Station | None:
        parts = _SATCACHED_URL.fullmatch(self._template.text)
        if not (parts and self._open_station):
            return None
        url = f"{parts[1]}/batch{parts[2] or ''}"
        return self._open_station(url, self._config, self._client, self._credentials)

    async def close(self) -> None:
        await self._client.close()
