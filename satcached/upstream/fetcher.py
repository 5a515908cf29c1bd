"""Asks the source for a tile, and tells one bad tile from a bad link."""

import asyncio

from satcached.clock import Clock
from satcached.errors import BadGateway, BadTile, CredentialsRefused, Denied, Unreachable
from satcached.geo.tile import Tile
from satcached.upstream.health import SUSPECT_AFTER
from satcached.upstream.link import Link, Permit
from satcached.upstream.source import Answer, Download, NoData, Source, Validators

Witness = tuple[Tile, Validators | None]

# A proxy may hold the witness while all behind it is down; then this many other tiles tell.
GATEWAY_SUSPECT_AFTER = 16


class Fetcher:
    """A 500, a stall or a captive portal's page may be about one tile or about all of them.

    After a few in a row, the last tile that worked is asked for again, conditionally. If that
    witness fails too, it is an outage, and no tile is blamed.
    """

    def __init__(self, source: Source, link: Link, clock: Clock, witness: Witness | None) -> None:
        self.source = source
        self._health = link.health
        self._clock = clock
        self._witness = witness
        self._behind_gateway: set[Tile] = set()
        self._cross_check = asyncio.Lock()

    async def fetch(self, tile: Tile, validators: Validators | None, permit: Permit) -> Answer:
        if tile.z > self.source.max_zoom:
            return NoData.ABSENT
        try:
            answer = await self.source.fetch(tile, validators, permit.meter)
        except (BadTile, Unreachable) as error:
            if fault := await self._fault_of_link(tile, error, permit):
                self._health.failed(fault, permit.started, self._clock.monotonic())
            outage = fault or self._health.refusal(self._clock.monotonic())
            raise outage or BadTile(str(error)) from None
        self._health.succeeded(permit.started)
        self._behind_gateway.clear()
        if isinstance(answer, Download):
            self._witness = (tile, answer.validators)
            permit.brought_tile = True
        return answer

    async def _fault_of_link(
        self, tile: Tile, error: BadTile | Unreachable, permit: Permit
    ) -> Unreachable | None:
        """None if, for all that we can tell, the tile alone is at fault."""
        is_refusal = isinstance(error, CredentialsRefused)
        if isinstance(error, Unreachable) and not (is_refusal and self._witness):
            return error
        if isinstance(error, BadGateway):
            if len(self._behind_gateway) >= GATEWAY_SUSPECT_AFTER:
                return Unreachable(f"Every request fails: {error}")
            self._behind_gateway.add(tile)
        self._health.bad_tiles_in_a_row += 1
        async with self._cross_check:
            if self._health.fault and not permit.is_probe:
                return None  # already known
            if is_refusal or permit.is_probe or self._health.bad_tiles_in_a_row >= SUSPECT_AFTER:
                return await self._ask_witness(permit)
        return None

    async def _ask_witness(self, permit: Permit) -> Unreachable | None:
        permit.count_another_request()
        try:
            await self.source.fetch(*self._witness or (Tile(0, 0, 0), None), permit.meter)
        except Unreachable as fault:
            return fault
        except BadTile as error:
            kind = CredentialsRefused if isinstance(error, Denied) else Unreachable
            return kind(f"Every request fails: {error}")
        self._health.succeeded(permit.started)
        return None
