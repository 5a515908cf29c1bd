"""Asks the source for a tile, and tells one bad tile from a bad link."""

import asyncio

from satcached.clock import Clock
from satcached.errors import BadTile, CredentialsRefused, Denied, Unreachable
from satcached.geo.tile import Tile
from satcached.upstream.health import SUSPECT_AFTER
from satcached.upstream.link import Link, Permit
from satcached.upstream.source import Answer, Download, NoData, Source, Validators


class Fetcher:
    """A 500, a stall or a captive portal's page may be about one tile or about all of them.

    After a few in a row, the last tile that worked is asked for again, conditionally. If that
    witness fails too, it is an outage, and no tile is blamed.
    """

    def __init__(self, source: Source, link: Link, clock: Clock) -> None:
        self.source = source
        self._health = link.health
        self._clock = clock
        self._witness: tuple[Tile, Validators | None] = (Tile(0, 0, 0), None)
        self._cross_check = asyncio.Lock()

    async def fetch(self, tile: Tile, validators: Validators | None, permit: Permit) -> Answer:
        if tile.z > self.source.max_zoom:
            return NoData.ABSENT
        try:
            return await self._ask(tile, validators, permit)
        except BadTile:
            self._health.bad_tiles_in_a_row += 1
            async with self._cross_check:
                if permit.is_probe or self._health.bad_tiles_in_a_row >= SUSPECT_AFTER:
                    await self._ask_witness(permit)
            if refusal := self._health.refusal(self._clock.monotonic()):
                raise refusal from None
            raise

    async def _ask(self, tile: Tile, validators: Validators | None, permit: Permit) -> Answer:
        try:
            answer = await self.source.fetch(tile, validators, permit.meter)
        except Unreachable as fault:
            self._health.failed(fault, permit.started, self._clock.monotonic())
            raise
        self._health.succeeded(permit.started)
        if isinstance(answer, Download):
            self._witness = (tile, answer.validators)
            permit.brought_tile = True
        return answer

    async def _ask_witness(self, permit: Permit) -> None:
        try:
            await self._ask(*self._witness, permit)
        except BadTile as error:
            kind = CredentialsRefused if isinstance(error, Denied) else Unreachable
            fault = kind(f"Every request fails: {error}")
            self._health.failed(fault, permit.started, self._clock.monotonic())
