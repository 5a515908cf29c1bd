"""A WMS whose address is a plain one, or a pasted GetMap."""

import asyncio
from urllib.parse import unquote_plus

import msgspec

from satcached.base.errors import BadGateway, BadTile, LinkChanged, NoAnswer, Unreachable
from satcached.base.meter import Meter
from satcached.config.settings import UpstreamConfig
from satcached.geo.tile import Tile
from satcached.http import urls
from satcached.http.client import Reply
from satcached.media.tile_data import Absent, Answer, Validators
from satcached.sources import response
from satcached.sources.kinds import placeholders, wms
from satcached.sources.kinds.description import Unusable
from satcached.sources.kinds.template import TemplateSource
from satcached.sources.source import SourceFacts

# The user did not ask for this document, so it may cost less than one that the config names.
MAX_CAPABILITIES_BYTES = 1_000_000


class _SavedZooms(msgspec.Struct):
    drawn: list[int]  # empty if they are not known


class WmsSource(TemplateSource):
    """A GetMap template that takes the scale range from the capabilities, if there are any.

    They are asked for before the first tile. A failure then may be the link's, or a login page's.
    So they are asked for once more when a tile has loaded, and only that failure is believed.
    """

    def __init__(
        self, template: placeholders.Template, config: UpstreamConfig, facts: SourceFacts
    ) -> None:
        super().__init__(template, config, facts)
        self.needs_description = True
        self.zooms_drawn: list[int] = []
        self._is_settled = False
        self._reading = asyncio.Lock()

    async def get_for_job(
        self, tile: Tile, validators: Validators | None, meter: Meter, priority: int | None
    ) -> Answer:
        await self.describe(meter)
        if self._is_empty(tile):
            return Absent()
        answer = await super().get_for_job(tile, validators, meter, priority)
        if not isinstance(answer, Absent):
            await self._settle(meter)
        return Absent() if self._is_empty(tile) else answer

    async def describe(self, meter: Meter) -> None:
        async with self._reading:
            if self.needs_description:
                await self._try_reading(meter)
                self.needs_description = False

    def restore(self, description: str) -> None:
        self._use(msgspec.json.decode(description, type=_SavedZooms).drawn)

    def _is_empty(self, tile: Tile) -> bool:
        return bool(self.zooms_drawn) and tile.z not in self.zooms_drawn

    async def _settle(self, meter: Meter) -> None:
        async with self._reading:
            if self._is_settled or not (failure := await self._try_reading(meter)):
                return
            self._is_settled = True
            if not isinstance(failure, Unreachable | NoAnswer | BadGateway):  # these may pass
                self._use([])

    async def _try_reading(self, meter: Meter) -> Exception | None:
        """Returns why it failed, if it did."""
        url = urls.with_parameters(self.address, FORMAT=None, EXCEPTIONS=None, BBOX=None)
        url = urls.with_parameters(url, REQUEST="GetCapabilities", VERSION="1.3.0")
        try:
            url, headers = self._credentials.fill(url), self._credentials.headers()
            reply = await self._client.ask(url, headers, meter, limit=MAX_CAPABILITIES_BYTES)
            response.raise_unless_ok(reply)
            self._use(await asyncio.to_thread(self._zooms_in, reply))
        except LinkChanged:
            raise
        except (BadTile, Unreachable, Unusable) as error:
            return error
        return None

    def _zooms_in(self, reply: Reply) -> list[int]:
        from satcached.sources.kinds import capabilities

        wanted = unquote_plus(urls.parameters(self.address)["layers"])
        root = capabilities.parse(reply.plain_body(), wanted)
        families = capabilities.wms_families(root, wanted)
        return sorted(capabilities.wms_zooms(root, families, wms.pixels(self.address)))

    def _use(self, zooms: list[int]) -> None:
        self.zooms_drawn, self.needs_description, self._is_settled = zooms, False, True
        self.description = msgspec.json.encode(_SavedZooms(zooms)).decode()
        first, last, _ = self.extent
        if inside := [z for z in zooms if first <= z <= last]:
            self.extent = self.extent._replace(min_zoom=inside[0], max_zoom=inside[-1])
