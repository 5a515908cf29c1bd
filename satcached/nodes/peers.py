"""Finds a layer's tiles among the peers."""

import asyncio
import contextlib
import math
from collections import deque
from collections.abc import Awaitable, Callable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import structlog

from satcached.base.errors import Unavailable, Unreachable
from satcached.geo.tile import Tile
from satcached.layers.layer import CachedLayer
from satcached.links.link import Urgency
from satcached.links.links import Links
from satcached.media.tile_data import Absent, CacheRules, TileData, Validators
from satcached.nodes.claims import Claims
from satcached.nodes.client import (
    TIMEOUT_S,
    PeerClient,
    PeerInventory,
    PeerInventoryEntry,
    RequestOptions,
)
from satcached.nodes.job_copy import PeerCopy
from satcached.nodes.links import MISS, HeldBack, Need, PeerLinks
from satcached.nodes.messages import BUSY, FREE, HELD, ClaimRequest
from satcached.store.jobs.job_rows import Job
from satcached.store.tiles.area_queries import Cutoffs

if TYPE_CHECKING:
    from satcached.sources.frames import Head

log = structlog.get_logger()

T = TypeVar("T")

REST_S = 60
OLD_RELEASE_S = 600  # a peer that lacks a route is not asked for it again so soon
NODES_REMEMBERED = 256
LOCAL_JOB = Need(Urgency.JOB, 0)
# Over a metered link. Such an inventory costs about one tile, so it keeps the rate and the budget.
TILES_PER_INVENTORY = 64


class PeerOffer(NamedTuple):
    peer: str
    entry: PeerInventoryEntry
    need: Need
    tile: Tile
    peers: "LayerPeers"

    async def take(self) -> TileData | Absent | None:
        return await self.peers.take(self.tile, self)

    @property
    def rank(self) -> tuple[bool, float]:
        return not self.entry.present, self.entry.age_seconds or 0


class LayerPeers:
    def __init__(
        self,
        layer: CachedLayer,
        links: Links,
        token_for: Callable[[str], str],
        approved: Callable[[], Sequence[str]],
    ) -> None:
        self.layer, self._layer, self._approved = layer, layer.name, approved
        self.troubles: dict[str, str] = {}  # by peer, until it next answers well
        self.batch_lock = asyncio.Lock()  # the peers serve one job's batch at a time
        clock, client = layer.store.node.clock, PeerClient(token_for)
        self._client, self._origin, self._now = client, layer.origin, clock.monotonic
        self.links = PeerLinks(links, clock, partial(client.disconnect, layer.name))
        self.claims = Claims(layer)
        self._skipped_until: dict[str, float] = {}
        self._unreachable: set[str] = set()
        self._no_claims_until: dict[str, float] = {}
        self._no_batches_until: dict[str, float] = {}
        self._nodes_heard: deque[str] = deque(maxlen=NODES_REMEMBERED)

    def known(self) -> dict[str, str | None]:
        """Only configured and approved peers are ever sent anything."""
        urls = (*self._origin.config.peers, *self._approved())
        return {peer: self.troubles.get(peer) for peer in (url.rstrip("/") for url in urls)}

    def available(self, need: Need, only_free: bool = False) -> list[str]:
        peers = [peer for peer in self.known() if self._may_ask(peer, need)]
        return [peer for peer in peers if not (only_free and self.links.is_metered(peer))]

    def sharing(self) -> list[str]:
        """The peers with which work is divided."""
        return [
            peer
            for peer in self.available(LOCAL_JOB)
            if self._now() >= self._no_claims_until.get(peer, -math.inf)
            and not self.links.is_metered(peer)
        ]

    async def ask_claims(
        self, tiles: list[Tile], *, claim: bool, is_urgent: bool
    ) -> dict[Tile, str]:
        """Each tile's state among all the peers that answer."""
        request = self.claims.request(tiles, claim=claim, is_urgent=is_urgent)

        async def ask(peer: str) -> str | None:
            with self._skipping_on_error(peer):
                claims = partial(self._client.claims, peer, self._layer, request)
                if (states := await self._send(peer, LOCAL_JOB, claims)) is None:
                    self._no_claims_until[peer] = self._now() + OLD_RELEASE_S
                return states
            return None

        answers = filter(None, await asyncio.gather(*map(ask, self.sharing())))
        return {
            tile: HELD if HELD in said else BUSY if BUSY in said else FREE
            for tile, *said in zip(tiles, *answers, strict=True)
        }

    async def answer_claims(self, request: ClaimRequest, tiles: list[Tile]) -> str:
        if not self.claims.concerns(request):
            return FREE * len(tiles)
        self.notice_node(request.node)
        return await self.claims.answer(request, tiles)

    def notice_node(self, node: str) -> None:
        """A node that has just started may be a peer that could not be reached a moment ago."""
        if node not in self._nodes_heard:
            self._nodes_heard.append(node)
            while self._unreachable:
                self._skipped_until.pop(self._unreachable.pop(), None)

    def can_ask(self, priority: int | None = None, *, only_free: bool = False) -> bool:
        return bool(self.available(_need_of(priority), only_free))

    async def locate(
        self, tiles: Sequence[Tile], priority: int | None = None, *, only_free: bool = False
    ) -> dict[Tile, PeerOffer]:
        need = _need_of(priority)
        return await self.offers(tiles, need, among=self.available(need, only_free))

    def copy_for(
        self, job: Job, cutoffs: Cutoffs, priority: Callable[[], int], *, is_first_run: bool
    ) -> PeerCopy:
        return PeerCopy(self, job, cutoffs, priority, is_first_run)

    async def offers(
        self,
        tiles: Sequence[Tile],
        need: Need = MISS,
        *,
        among: Sequence[str] | None = None,
        absent: bool = True,
    ) -> dict[Tile, PeerOffer]:
        """Local peers are asked first, and metered ones only about the tiles that are left.

        Without `absent`, a peer's word that there is no tile counts only if there is no source.
        """
        peers = self.available(need) if among is None else among
        metered = [peer for peer in peers if self.links.is_metered(peer)]
        best = await self._best_of([p for p in peers if p not in metered], tiles, need, absent)
        left = [tile for tile in tiles if tile not in best] if metered else []
        for start in range(0, len(left), TILES_PER_INVENTORY):
            some = left[start : start + TILES_PER_INVENTORY]
            best |= await self._best_of(metered, some, need, absent)
        return best

    async def take(self, tile: Tile, offer: PeerOffer) -> TileData | Absent | None:
        if not offer.entry.present:
            return Absent(offer.entry.age_seconds or 0)
        if offer.peer in self.known() and not self._is_skipped(offer.peer):
            with self._skipping_on_error(offer.peer):
                download = partial(
                    self._client.download, offer.peer, self._layer, tile, offer.entry
                )
                found = await self._send(offer.peer, offer.need, download, is_tile=True)
                return found and self._with_rules(found)
        return None

    async def copy(
        self,
        peer: str,
        tiles: list[Tile],
        keep: Callable[[Tile, TileData | Absent], Awaitable[None]],
        *,
        absent: bool,
    ) -> bool:
        """Gives `keep` what a free peer has of these. False if it must be asked tile by tile."""

        async def deliver(head: "Head", tile: Tile, answer: TileData | Absent) -> None:
            if isinstance(answer, TileData):
                answer = self._with_rules(answer)
            elif answer.age_s >= self._origin.config.absent_max_age or not self._believes(
                head.absence_rules, absent
            ):
                return
            self._require_same(head.tileset)
            await keep(tile, answer)

        async def ask(terms: RequestOptions) -> list[Tile] | None:
            if terms.is_slow:  # its route has changed, and a batch is too large for such a link
                raise HeldBack("The peer is now on a metered link.")
            return await self._client.copy(peer, self._layer, tiles, deliver, terms.meter)

        if len(tiles) < 2 or self._now() < self._no_batches_until.get(peer, -math.inf):
            return False
        with self._skipping_on_error(peer):
            while tiles and peer in self.available(LOCAL_JOB) and not self.links.is_metered(peer):
                if (left := await self._send(peer, LOCAL_JOB, ask)) is None:
                    self._no_batches_until[peer] = self._now() + OLD_RELEASE_S
                    break
                self.troubles.pop(peer, None)
                tiles = left
        return not tiles or self._is_skipped(peer)

    def _with_rules(self, found: TileData) -> TileData:
        if not found.rules and self._origin.config.cache_headers == "obey":
            # The peer kept no headers. Only a whole answer is sure to bring them.
            found.rules, found.validators = CacheRules(0, found.age_s), Validators()
        return found

    def _require_same(self, tileset: str | None) -> None:
        if not self._origin.shares(tileset):
            cure = "if it is the same, give both the same upstream.tileset"
            raise Unavailable(f"It holds other imagery ({tileset}); {cure}.")

    def _believes(self, absence_rules: str | None, absent: bool) -> bool:
        origin = self._origin
        return origin.source is None or (
            absent and absence_rules in ("", origin.absence_rules.answers)
        )

    async def close(self) -> None:
        await self._client.close(self._layer)

    async def _best_of(
        self, peers: Sequence[str], tiles: Sequence[Tile], need: Need, absent: bool
    ) -> dict[Tile, PeerOffer]:
        """All are asked at once, so dead ones share one timeout. The freshest copy wins."""
        asking = (self._ask(p, tiles, need, absent) for p in peers if not self._is_skipped(p))
        answers = await asyncio.gather(*asking)
        best: dict[Tile, PeerOffer] = {}
        for tile, offer in (pair for offers in answers for pair in offers.items()):
            if tile not in best or offer.rank < best[tile].rank:
                best[tile] = offer
        return best

    async def _send(
        self,
        peer: str,
        need: Need,
        ask: Callable[[RequestOptions], Awaitable[T]],
        *,
        is_tile: bool = False,
    ) -> T:
        return await self.links.send(
            peer,
            need,
            lambda meter: ask(RequestOptions(meter, need != MISS and self.links.is_metered(peer))),
            patience_s=TIMEOUT_S if need == MISS else None,
            is_tile=is_tile,
        )

    def _may_ask(self, peer: str, need: Need) -> bool:
        return not self._is_skipped(peer) and not self.links.refusal(peer, need)

    async def _ask(
        self, peer: str, tiles: Sequence[Tile], need: Need, absent: bool
    ) -> dict[Tile, PeerOffer]:
        with self._skipping_on_error(peer):
            ask = partial(self._client.inventory, peer, self._layer, tiles)
            inventory = await self._send(peer, need, ask)
            self.troubles.pop(peer, None)
            useful = self._useful(tiles, inventory, absent)
            if useful:
                self._require_same(inventory.tileset)
            return {
                tile: PeerOffer(peer, entry, need, tile, self) for tile, entry in useful.items()
            }
        return {}

    def _useful(
        self, tiles: Sequence[Tile], inventory: PeerInventory, absent: bool
    ) -> dict[Tile, PeerInventoryEntry]:
        entries = dict(zip(tiles, inventory.results, strict=True))
        origin, zooms = self._origin, set[int]()  # the zooms at which its absences are believed
        if origin.source is None and inventory.absence_rules is None:
            # Release 1.0.0 also calls all beyond its own max_zoom absent.
            zooms = {tile.z for tile, entry in entries.items() if entry.present}
        elif self._believes(inventory.absence_rules, absent):
            zooms = {tile.z for tile in tiles}
        max_age = origin.config.absent_max_age
        return {
            tile: entry
            for tile, entry in entries.items()
            if entry.present
            or (entry.absent and tile.z in zooms and (entry.age_seconds or 0) < max_age)
        }

    def _is_skipped(self, peer: str) -> bool:
        return self._now() < self._skipped_until.get(peer, -math.inf)

    @contextlib.contextmanager
    def _skipping_on_error(self, peer: str) -> Iterator[None]:
        try:
            yield
        except HeldBack:
            pass
        except (Unavailable, ValueError, RecursionError) as error:
            if not self._is_skipped(peer):
                reason = self.troubles[peer] = str(error)[:600]
                log.warning("a peer is not asked for a minute", peer=peer, reason=reason)
                self._skipped_until[peer] = self._now() + REST_S
                if isinstance(error, Unreachable):
                    self._unreachable.add(peer)


def _need_of(priority: int | None) -> Need:
    return MISS if priority is None else Need(Urgency.JOB, priority)
