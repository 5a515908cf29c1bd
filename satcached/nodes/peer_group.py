"""All the peers of one layer, asked together."""

import asyncio
from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

from satcached.geo.tile import Tile
from satcached.layers.cached import CachedLayer
from satcached.links.links import Links
from satcached.media.tile_data import Absent, TileData
from satcached.nodes.claims import BUSY, FREE, HELD, ClaimAnswer, ClaimRequest, Claims
from satcached.nodes.inventory import PeerInventoryEntry, tiles_at
from satcached.nodes.links import FREE_JOB, Need, NodeLinks
from satcached.nodes.peer import Peer

NODES_REMEMBERED = 256
# Over a metered link. Such an inventory costs about one tile, so it keeps the rate and the budget.
TILES_PER_INVENTORY = 64


class PeerOffer(NamedTuple):
    """One entry of a peer's inventory. It is a `layers.peers.Offer`."""

    group: "PeerGroup"
    peer: Peer
    tile: Tile
    entry: PeerInventoryEntry
    need: Need

    @property
    def rank(self) -> tuple[bool, float]:
        return not self.entry.present, self.entry.age_seconds or 0

    async def take(self) -> TileData | Absent | None:
        if not self.entry.present:
            return Absent(self.entry.age_seconds or 0)
        if self.peer.is_resting or self.peer.url not in self.group.urls():
            return None
        return await self.peer.download(self.tile, self.entry, self.need)


class PeerGroup:
    """One layer's peers. It chooses whom to ask, and joins their answers."""

    def __init__(
        self,
        layer: CachedLayer,
        links: Links,
        token_for: Callable[[str], str],
        approved: Callable[[], Sequence[str]],
        forget: Callable[[], object],
    ) -> None:
        """`forget` is called when the layer is closed."""
        self.layer = layer
        self.links = NodeLinks(links, layer.store.node.clock, lambda url: self._peers[url].close())
        self.claims = Claims(layer)
        self.copy_lock = asyncio.Lock()  # the peers serve one job at a time
        self._token_for, self._approved, self._forget = token_for, approved, forget
        self._peers: dict[str, Peer] = {}
        self._nodes_heard: deque[str] = deque(maxlen=NODES_REMEMBERED)

    def urls(self) -> list[str]:
        """Only configured and approved peers are ever sent anything."""
        urls = (*self.layer.origin.config.peers, *self._approved())
        return list(dict.fromkeys(url.rstrip("/") for url in urls))

    def known(self) -> dict[str, str | None]:
        return {u: self._peers[u].trouble if u in self._peers else None for u in self.urls()}

    def available(self, need: Need) -> list[Peer]:
        return [peer for peer in map(self._peer, self.urls()) if peer.may_ask(need)]

    def sharing(self) -> list[Peer]:
        """The peers with which work is divided."""
        return [peer for peer in self.available(FREE_JOB) if peer.claims_route.may_exist]

    async def offers(
        self, peers: Sequence[Peer], tiles: Sequence[Tile], need: Need, *, absent: bool = True
    ) -> dict[Tile, PeerOffer]:
        """Free peers are asked first, and metered ones only about the tiles that are left."""
        metered = [peer for peer in peers if peer.is_metered]
        best = await self._best_of([p for p in peers if p not in metered], tiles, need, absent)
        left = [tile for tile in tiles if tile not in best] if metered else []
        for start in range(0, len(left), TILES_PER_INVENTORY):
            some = left[start : start + TILES_PER_INVENTORY]
            best |= await self._best_of(metered, some, need, absent)
        return best

    async def ask_claims(
        self, tiles: list[Tile], *, claim: bool, is_urgent: bool
    ) -> dict[Tile, str]:
        """Each tile's state among all the peers that answer."""
        request = self.claims.request(tiles, claim=claim, is_urgent=is_urgent)
        answers = await asyncio.gather(*(peer.claims(request) for peer in self.sharing()))
        return {
            tile: HELD if HELD in said else BUSY if BUSY in said else FREE
            for tile, *said in zip(tiles, *filter(None, answers), strict=True)
        }

    async def answer_claims(self, request: ClaimRequest) -> ClaimAnswer:
        tiles = tiles_at(request.tiles)
        if not self.claims.concerns(request):
            return ClaimAnswer(1, FREE * len(tiles))
        if request.node not in self._nodes_heard:
            # A node that has just started may be a peer that could not be reached a moment ago.
            self._nodes_heard.append(request.node)
            for peer in self._peers.values():
                peer.retry_if_unreachable()
        return ClaimAnswer(1, await self.claims.answer(request, tiles))

    async def close(self) -> None:
        for peer in list(self._peers.values()):
            await peer.close()

    def _peer(self, url: str) -> Peer:
        if url not in self._peers:
            self._peers[url] = Peer(url, self.layer, self.links, self._token_for)
        return self._peers[url]

    async def _best_of(
        self, peers: Sequence[Peer], tiles: Sequence[Tile], need: Need, absent: bool
    ) -> dict[Tile, PeerOffer]:
        """All are asked at once, so dead ones share one timeout. The freshest copy wins."""
        peers = [peer for peer in peers if not peer.is_resting]
        answers = await asyncio.gather(*(p.inventory(tiles, need, absent=absent) for p in peers))
        best: dict[Tile, PeerOffer] = {}
        for peer, entries in zip(peers, answers, strict=True):
            for tile, entry in entries.items():
                offer = PeerOffer(self, peer, tile, entry, need)
                if tile not in best or offer.rank < best[tile].rank:
                    best[tile] = offer
        return best
