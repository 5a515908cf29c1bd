"""A PMTiles archive on an HTTP server, read by range requests."""

import asyncio
import contextlib
import copy
import json
import math
import time
from collections import deque
from collections.abc import AsyncIterator, Callable

import msgspec
from msgspec.structs import replace

from satcached.base.errors import BadStatus, BadTile, Invalid, NoAnswer, Unavailable, Unreachable
from satcached.base.meter import Meter
from satcached.config.settings import UpstreamConfig
from satcached.config.units import format_size
from satcached.geo.tile import Tile
from satcached.http import urls
from satcached.http.client import Reply
from satcached.media.tile_data import Absent, Answer, TileData, Validators
from satcached.sources import response
from satcached.sources.encoding import stated_encoding
from satcached.sources.kinds.pmtiles_archive import (
    Archive,
    ArchiveBatch,
    ArchiveDescription,
    DirectoryBatch,
    NotLoaded,
    span_of,
)
from satcached.sources.kinds.remote_file import Changed, RemoteFile, unusable
from satcached.sources.source import (
    NOTHING_KNOWN,
    Deliver,
    Source,
    SourceBatch,
    SourceFacts,
    Wanted,
)
from satcached.tilefiles.pmtiles_index import DAMAGE, HEADER_BYTES, ByteRange, unpacked
from satcached.tilefiles.tile_file import as_rows

MAX_VERSIONS_TRIED = 3  # for one tile
MAX_METADATA_BYTES = 64_000  # only the attribution and the encoding are wanted from it
MAX_ATTRIBUTION_LENGTH = 2000
# After this long with no request, "absent" is not said before the version is confirmed.
DIRECTORY_TRUSTED_S = 3600
_CACHE_HEADERS = ("Cache-Control", "Expires", "Date", "Age")


class PmtilesSource(Source):
    """A source whose tiles are ranges of one remote file."""

    sends_batches = True
    lists_its_tiles = True

    def __init__(
        self,
        url: str,
        config: UpstreamConfig,
        monotonic: Callable[[], float] = time.monotonic,
        facts: SourceFacts = NOTHING_KNOWN,
    ) -> None:
        url = url.removeprefix("pmtiles://")
        urls.require_http("url", url)
        self._start_from(facts, urls.origin(url))
        self.needs_description = True
        self._config, self._now = config, monotonic
        self._file = RemoteFile(url, config)
        self._archive: Archive | None = None
        self._confirmed_at = -math.inf
        self._under_way: dict[tuple[Archive, ByteRange], asyncio.Future[Reply | None]] = {}
        self._reading = asyncio.Lock()
        self._failure: Unavailable | None = None

    async def get(self, tile: Tile, validators: Validators | None, meter: Meter) -> Answer:
        archive = self._archive or await self._open(None, meter)
        for _ in range(MAX_VERSIONS_TRIED):
            try:
                return await self._get(archive, tile, validators, meter)
            except Changed:
                archive = await self._open(archive, meter)
        raise unusable("it changes with every request, or it is cut off.")

    def plan_batch(self, wanted: Wanted) -> SourceBatch | None:
        with contextlib.suppress(*DAMAGE):  # a single request reports it
            if self._archive:
                return self._archive.plan(wanted, int(self._config.max_tile_size))
        return None

    async def get_batch(self, batch: SourceBatch, meter: Meter, deliver: Deliver) -> None:
        if isinstance(batch, DirectoryBatch):
            await deliver(batch.tiles[0], await self.get(batch.tiles[0], batch.validators, meter))
            return
        assert isinstance(batch, ArchiveBatch)
        try:
            await (self._stream if batch.places else self._confirm_all)(batch, meter, deliver)
        except Changed:  # the rest are planned again, with the new directory
            await self._open(batch.archive, meter)
            await deliver(batch.tiles[0], await self.get(batch.tiles[0], None, meter))

    async def describe(self, meter: Meter) -> None:
        await self._open(None, meter)

    def restore(self, description: str) -> None:
        try:
            described = msgspec.json.decode(description, type=ArchiveDescription)
            self._use(Archive(described), described)
        except (Invalid, *DAMAGE) as error:
            raise ValueError(str(error)) from None

    async def close(self) -> None:
        await self._file.close()

    async def _get(
        self, archive: Archive, tile: Tile, validators: Validators | None, meter: Meter
    ) -> Answer:
        if archive.is_source_of(validators):
            return await self._confirm(archive, meter)
        place = await self._locate(archive, tile, meter)
        if place is None:
            if validators or not self._is_trusted(archive):
                await self._confirm(archive, meter)
            return Absent()
        if place.length > self._config.max_tile_size:
            limit = format_size(self._config.max_tile_size)
            raise BadTile(f"The tile is over upstream.max_tile_size ({limit}).")
        reply = await self._read_shared(archive, place, meter)
        return await self._answer(archive, reply, reply.body)

    async def _read_shared(self, archive: Archive, place: ByteRange, meter: Meter) -> Reply:
        """Identical tiles that are asked for one by one, at the same moment, cross once."""
        key = archive, place
        if (other := self._under_way.get(key)) is not None:
            return await asyncio.shield(other) or await self._read(archive, place, meter)
        self._under_way[key], reply = asyncio.get_running_loop().create_future(), None
        try:
            reply = await self._read(archive, place, meter)
            return reply
        finally:
            self._under_way.pop(key).set_result(reply)

    async def _stream(self, batch: ArchiveBatch, meter: Meter, deliver: Deliver) -> None:
        archive, span, waiting = batch.archive, span_of(batch.places), deque(batch.places)
        held, held_from = bytearray(), span.offset

        async def take(head: Reply, piece: bytes) -> None:
            nonlocal held_from
            held.extend(piece)
            while waiting and waiting[0].offset + waiting[0].length <= held_from + len(held):
                place = waiting.popleft()
                del held[: place.offset - held_from]
                held_from = place.offset
                answer: Answer | BadTile
                try:
                    answer = await self._answer(archive, head, bytes(held[: place.length]))
                except BadTile as error:
                    answer = error
                for tile in batch.places[place]:
                    await deliver(tile, copy.copy(answer) if type(answer) is TileData else answer)

        await self._file.stream(span, archive.version, meter, take)
        self._confirmed_at = self._now()

    async def _confirm_all(self, batch: ArchiveBatch, meter: Meter, deliver: Deliver) -> None:
        unchanged = None
        if batch.must_confirm or not self._is_trusted(batch.archive):
            unchanged = await self._confirm(batch.archive, meter)
        for tile in batch.tiles:
            await deliver(tile, unchanged if unchanged and tile in batch.unchanged else Absent())

    async def _confirm(self, archive: Archive, meter: Meter) -> Answer:
        """Gives Unchanged, for the price of one byte."""
        reply = await self._read(archive, ByteRange(0, 1), meter)
        return await response.interpret(
            Reply(304, _cache_headers(reply), b""), conditional=True, config=self._config
        )

    def _is_trusted(self, archive: Archive) -> bool:
        return archive is self._archive and self._now() - self._confirmed_at < DIRECTORY_TRUSTED_S

    async def _answer(self, archive: Archive, head: Reply, data: bytes) -> Answer:
        answer = await response.interpret(
            Reply(200, _cache_headers(head), data), conditional=False, config=self._config
        )
        if isinstance(answer, TileData):
            return replace(answer, validators=archive.validators)
        return answer

    async def _read(self, archive: Archive, place: ByteRange, meter: Meter) -> Reply:
        reply, _ = await self._file.read(place, archive.version, meter)
        self._confirmed_at = self._now()
        return reply

    async def _locate(self, archive: Archive, tile: Tile, meter: Meter) -> ByteRange | None:
        with contextlib.suppress(NotLoaded, *DAMAGE):
            return archive.place_of(tile)
        async with self._one_reader():
            if archive is not self._archive:
                raise Changed
            search, data = archive.index.locate(tile), None
            while True:
                try:
                    place = next(search) if data is None else search.send(data)
                except StopIteration:
                    return archive.place_of(tile)
                except DAMAGE as error:
                    raise BadTile(f"The archive's directory is damaged: {error}.") from None
                data = (await self._read(archive, place, meter)).body if place.length else b""

    async def _open(self, outdated: Archive | None, meter: Meter) -> Archive:
        """Reads the header, unless another request has just done so."""
        async with self._one_reader():
            if self._archive and self._archive is not outdated:
                return self._archive
            try:
                reply, version = await self._file.read(ByteRange(0, HEADER_BYTES), None, meter)
            except BadStatus as error:
                raise unusable(str(error)) from None
            self._confirmed_at = self._now()
            if outdated and version == outdated.version:
                self._file.stop_sending_if_match()
                return outdated
            if len(reply.body) < HEADER_BYTES or not reply.body.startswith(b"PM"):
                raise unusable("it is not a PMTiles file.")
            described = ArchiveDescription(reply.body, version)
            try:
                archive = Archive(described)
            except (Invalid, *DAMAGE) as error:
                raise unusable(f"{error}.") from None
            with contextlib.suppress(Changed):  # the next request finds that too
                described = await self._with_metadata(described, archive, meter)
            self._use(archive, described)
            return archive

    async def _with_metadata(
        self, described: ArchiveDescription, archive: Archive, meter: Meter
    ) -> ArchiveDescription:
        place = ByteRange(archive.header["metadata_offset"], archive.header["metadata_length"])
        if not 0 < place.length <= MAX_METADATA_BYTES:
            return described
        packed = (await self._read(archive, place, meter)).body
        with contextlib.suppress(*DAMAGE, RecursionError):
            document = json.loads(unpacked(archive.header, packed))
            described = replace(described, encoding=stated_encoding(as_rows(document)))
            if isinstance(text := document.get("attribution"), str):
                text = text[:MAX_ATTRIBUTION_LENGTH].encode(errors="replace").decode()
                described = replace(described, attribution=text)
        return described

    def _use(self, archive: Archive, described: ArchiveDescription) -> None:
        self._archive, self.needs_description = archive, False
        self.encoding = described.encoding
        self.description = msgspec.json.encode(described).decode()
        if not self._config.preset:  # a preset states its own
            self.extent, self.attribution = archive.extent, described.attribution

    @contextlib.asynccontextmanager
    async def _one_reader(self) -> AsyncIterator[None]:
        """A header or directory crosses once for all who wait, and they share an outage."""
        earlier = self._failure
        async with self._reading:
            if self._failure and self._failure is not earlier:
                raise self._failure.with_traceback(None)
            try:
                yield
            except (Unreachable, NoAnswer) as error:
                self._failure = error
                raise


def _cache_headers(reply: Reply) -> dict[str, str]:
    """The other headers describe the archive, and not a tile in it."""
    return {name: reply.headers[name] for name in _CACHE_HEADERS if name in reply.headers}
