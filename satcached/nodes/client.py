"""Requests to other satcached nodes, for tiles that they already hold."""

import asyncio
import contextlib
import hashlib
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Annotated, NamedTuple

import msgspec
from msgspec import Meta, Struct

from satcached.base.errors import BadTile, CredentialsRefused, Denied, LinkChanged, Unreachable
from satcached.base.meter import Meter
from satcached.config.settings import DEFAULT_LAYER, UpstreamConfig
from satcached.geo.tile import Tile
from satcached.http.client import HttpClient, Reply
from satcached.media.tile_data import CacheRules, TileData, Validators
from satcached.nodes.messages import ClaimAnswer, ClaimRequest

if TYPE_CHECKING:
    from satcached.nodes.peer_batches import Deliver

TIMEOUT_S = 2.0
SLOW_TIMEOUT_S = 60.0

Validator = Annotated[str, Meta(pattern=r"^[ -~]*\Z", max_length=200)]


class PeerInventoryEntry(Struct, rename="camel"):
    present: bool
    absent: bool = False
    sha256: str | None = None
    age_seconds: Annotated[float, Meta(ge=0, le=1e10)] | None = None
    lifetime_seconds: Annotated[float, Meta(ge=0)] | None = None  # if it obeys cache headers
    upstream_etag: Validator | None = None
    upstream_date: Validator | None = None


class PeerInventory(Struct, rename="camel"):
    results: list[PeerInventoryEntry]
    tileset: Annotated[str, Meta(max_length=500)] | None
    absence_rules: str | None = None  # release 1.0.0 sends none


class RequestOptions(NamedTuple):
    meter: Meter
    is_slow: bool  # a job's request over a metered link, where giving up early wastes its bytes


class PeerClient:
    """A peer is its base URL. Requests raise Unavailable, or ValueError for a malformed answer."""

    def __init__(self, make_token: Callable[[str], str]) -> None:
        self._make_token = make_token
        # By layer and peer, so that each can be closed when its route changes.
        self._clients: dict[tuple[str, str], HttpClient] = {}

    async def inventory(
        self, peer: str, layer: str, tiles: Sequence[Tile], terms: RequestOptions
    ) -> PeerInventory:
        body = msgspec.json.encode({"tiles": [tile._asdict() for tile in tiles]})
        prefix = "/api/satellite/tiles" if layer == DEFAULT_LAYER else f"/layers/{layer}"
        reply = await self._ask(layer, peer, f"{prefix}/inventory", terms, body)
        if reply.status == 404 and layer != DEFAULT_LAYER:
            raise BadTile(f"It has no layer {layer} to share.")
        _require_ok(reply)
        inventory = msgspec.json.decode(reply.plain_body(), type=PeerInventory)
        if len(inventory.results) != len(tiles):
            raise BadTile("Its inventory is not of the tiles asked for.")
        return inventory

    async def claims(
        self, peer: str, layer: str, request: ClaimRequest, terms: RequestOptions
    ) -> str | None:
        """A state for each tile. None if the peer does not know this message."""
        body = msgspec.json.encode(request)
        reply = await self._ask(layer, peer, f"/layers/{layer}/claims", terms, body)
        if 400 <= reply.status < 500 and reply.status != 401:
            return None
        _require_ok(reply)
        states = msgspec.json.decode(reply.plain_body(), type=ClaimAnswer).states
        if len(states) != len(request.tiles):
            raise BadTile("Its claims are not of the tiles asked for.")
        return states

    async def download(
        self, peer: str, layer: str, tile: Tile, entry: PeerInventoryEntry, terms: RequestOptions
    ) -> TileData | None:
        prefix = "" if layer == DEFAULT_LAYER else f"/layers/{layer}"
        reply = await self._ask(layer, peer, f"{prefix}/tiles/{tile}?fetch=false", terms)
        if reply.status == 404:
            return None  # evicted since
        _require_ok(reply)
        data = reply.body
        if hashlib.sha256(data).hexdigest() != entry.sha256:
            data = reply.plain_body()  # a plain vector tile is gzipped for the journey
        found = await asyncio.to_thread(TileData.checked, data)
        if found.sha256.hex() != entry.sha256:
            raise BadTile("Its tile is not the one in its inventory.")
        found.validators = Validators(entry.upstream_etag, entry.upstream_date)
        found.age_s, found.from_peer = entry.age_seconds or 0, True
        if entry.lifetime_seconds is not None:
            found.rules = CacheRules(entry.lifetime_seconds, found.age_s)
        return found

    async def copy(
        self, peer: str, layer: str, tiles: Sequence[Tile], deliver: "Deliver", meter: Meter
    ) -> list[Tile] | None:
        """Returns the tiles to ask for again, or None if the peer takes no batches."""
        from satcached.nodes import peer_batches
        from satcached.sources.batch_client import Endpoint, NotOffered

        with self._using(layer, peer) as client:
            endpoint = Endpoint(client, f"{peer}/layers/{layer}/tiles/batch", self._headers(peer))
            try:
                return await peer_batches.copy(endpoint, tiles, meter, deliver, TIMEOUT_S)
            except (NotOffered, CredentialsRefused, Denied):  # an inventory says more of why
                return None

    async def close(self, layer: str) -> None:
        for peer in [peer for name, peer in self._clients if name == layer]:
            await self.disconnect(layer, peer)

    async def disconnect(self, layer: str, peer: str) -> None:
        if client := self._clients.pop((layer, peer), None):
            await client.close()

    async def _ask(
        self, layer: str, peer: str, path: str, terms: RequestOptions, body: bytes | None = None
    ) -> Reply:
        timeout_s = SLOW_TIMEOUT_S if terms.is_slow else TIMEOUT_S
        try:
            with self._using(layer, peer) as client:
                async with asyncio.timeout(timeout_s):
                    return await client.ask(peer + path, self._headers(peer), terms.meter, body)
        except TimeoutError:
            raise BadTile(f"It took over {timeout_s:g} s.") from None

    def _headers(self, peer: str) -> dict[str, str]:
        return {"Authorization": f"Bearer {self._make_token(peer)}"}

    @contextlib.contextmanager
    def _using(self, layer: str, peer: str) -> Iterator[HttpClient]:
        if not (client := self._clients.get((layer, peer))):
            client = HttpClient(UpstreamConfig(proxy=""), follows_redirects=False)
            self._clients[layer, peer] = client
        try:
            yield client
        except Unreachable:
            if self._clients.get((layer, peer)) is not client:  # closed here, so the peer is well
                raise LinkChanged from None
            raise


def _require_ok(reply: Reply) -> None:
    if reply.status == 401:
        raise BadTile(
            "It refuses our token: it needs the same auth.secret_file, and a right clock. With "
            "fleet keys, see its auth.fleet_key_file, auth.fleet_hosts and auth.revoked."
        )
    if reply.status != 200:
        raise BadTile(f"It answered {reply.status}.")
