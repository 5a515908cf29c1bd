"""Takes from the peers whatever they have of a job. It needs no turn among the jobs."""

import asyncio
import functools
import math
from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING

from satcached.geo.tile import Tile
from satcached.jobs.running.batches import batches
from satcached.jobs.running.lacking import LackingTiles
from satcached.layers.in_flight import Fetch
from satcached.links.link import Urgency
from satcached.media.tile_data import Absent, TileData
from satcached.nodes.links import Need
from satcached.store.jobs.job_rows import Job
from satcached.store.tiles.area_queries import Cutoffs

if TYPE_CHECKING:
    from satcached.nodes.peers import LayerPeers, PeerOffer

AT_ONCE = 8
AGAIN_S = 30
HURRIED_AGAIN_S = 1
METERED_AGAIN_S = 3600  # each inventory is paid for
LARGEST_SHARE_OF_TIME = 0.05

CanStore = Callable[[Tile], Awaitable[bool]]


class PeerCopy:
    def __init__(
        self,
        peers: "LayerPeers",
        job: Job,
        cutoffs: Cutoffs,
        priority: Callable[[], int],
        is_first_run: bool,
    ) -> None:
        layer = peers.layer
        # A retry is for doubts about absent tiles, so it asks the source itself about them.
        self._takes_absent = is_first_run and job.refresh_since is None
        self.tiles_taken = 0
        self.is_taking = False
        self._job, self._priority = job, priority
        # A refresh takes only what is not on board at all, and then asks the upstream about it.
        self._cutoffs = cutoffs if job.refresh_since is None else Cutoffs()
        self._store, self._fetcher, self.peers = layer.store, layer.fetcher, peers
        self._due_at = self._hurried_at = self._store.node.clock.monotonic()
        self._asked_at: dict[str, float] = {}  # by peer, when it was last asked about the whole job

    @property
    def is_due(self) -> bool:
        return self._store.node.clock.monotonic() >= self._due_at and bool(self._to_ask())

    def hurry(self) -> None:
        self._due_at = min(self._due_at, self._hurried_at)

    async def run(self) -> None:
        began = self._store.node.clock.monotonic()
        throughout = set(self._to_ask())
        async for batch in batches(self._store.db, self._job):
            async with self.peers.batch_lock:
                throughout.intersection_update(peers := self._to_ask())
                if not peers:
                    break
                await self._copy_from(peers, batch)
        now = self._store.node.clock.monotonic()
        self._asked_at |= dict.fromkeys(throughout.intersection(self._to_ask()), now)
        self._due_at = now + max(AGAIN_S, (now - began) / LARGEST_SHARE_OF_TIME)
        self._hurried_at = now + max(HURRIED_AGAIN_S, now - began)

    async def copy_tiles(self, tiles: list[Tile]) -> None:
        """From the peers that share the work. It does not wait for a batch from a metered one."""
        await self._copy_from(self.peers.sharing(), tiles)

    async def _copy_from(self, peers: list[str], tiles: list[Tile]) -> None:
        with LackingTiles(self.peers.layer, self._cutoffs) as known:
            lacking = await known.read(tiles)
            await self._copy_lacking(
                peers, lacking, functools.partial(self._can_store, known, lacking)
            )

    async def _copy_lacking(
        self, peers: list[str], lacking: list[Tile], can_store: CanStore
    ) -> None:
        try:
            # With one peer there is no freshest copy to choose, so no inventory is needed.
            if not lacking:
                return
            if len(peers) == 1 and await self._take_batch(peers[0], lacking, can_store):
                return
            offers = await self.peers.offers(
                lacking, self._need(), among=peers, absent=self._takes_absent
            )
            self.is_taking = bool(offers)
            for peer in peers:
                its = [t for t in lacking if (offer := offers.get(t)) and offer.peer == peer]
                if not await self._take_batch(peer, its, can_store):
                    await self._take({tile: offers[tile] for tile in its}, can_store)
        finally:
            self.is_taking = False

    async def _take_batch(self, peer: str, tiles: list[Tile], can_store: CanStore) -> bool:
        fetches: list[Fetch] = []

        async def keep(tile: Tile, answer: TileData | Absent) -> None:
            self.is_taking = True
            if await can_store(tile):
                fetches.append(self._fetcher.start_storing(Fetch(tile, self._job.seq), answer))
                fetches[-1].when_done(fetches.remove)  # it holds the tile's bytes
                self.tiles_taken += 1

        is_done = await self.peers.copy(peer, tiles, keep, absent=self._takes_absent)
        if tasks := [fetch.task for fetch in fetches]:
            await asyncio.sleep(0)  # the last tile reaches the queue
            await self._store.write_queue.flushed()
            await asyncio.wait(tasks)
        return is_done

    async def _can_store(self, known: LackingTiles, tiles: list[Tile], tile: Tile) -> bool:
        """Waits for the disk. False if the tile has come, or is coming, another way."""
        while self._store.write_queue.is_blocked:
            await self._store.write_queue.progress()
        if not known.knows(tile):
            await known.read(tiles)
        return tile in known and tile not in self._fetcher.in_flight

    def _need(self) -> Need:
        return Need(Urgency.JOB, self._priority())

    def _to_ask(self) -> list[str]:
        if not self.peers.known():
            return []
        recent = self._store.node.clock.monotonic() - METERED_AGAIN_S
        return [
            peer
            for peer in self.peers.available(self._need())
            if self._asked_at.get(peer, -math.inf) <= recent
            or not self.peers.links.is_metered(peer)
        ]

    async def _take(self, offers: "dict[Tile, PeerOffer]", can_store: CanStore) -> None:
        fetches: list[Fetch] = []
        for tile, offer in offers.items():
            if await can_store(tile):
                fetch, need = Fetch(tile, self._job.seq), self._need()
                fetches.append(self._fetcher.start_from_peer(fetch, offer._replace(need=need)))
            if len(fetches) >= AT_ONCE:
                await fetches[-AT_ONCE].answered.wait()
        if fetches:
            await asyncio.wait([fetch.task for fetch in fetches])
            self.tiles_taken += len(fetches)
