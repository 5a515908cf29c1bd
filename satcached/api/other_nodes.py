"""The daemon's way into `satcached.nodes`, which it loads at the first use."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING

from satcached.base.errors import Unavailable
from satcached.config.settings import UpstreamConfig
from satcached.http.client import HttpClient
from satcached.layers.cached import CachedLayer
from satcached.layers.peers import NO_PEERS, Peers
from satcached.links.links import Links
from satcached.sources.secret import Credentials
from satcached.sources.source import Station

if TYPE_CHECKING:
    from satcached.nodes.layer_peers import LayerPeers

MAX_BATCHES = 64  # being answered at once


class OtherNodes:
    """The other nodes that this daemon talks to. It keeps each layer's peers."""

    def __init__(self, links: Links, token_for: Callable[[str], str]) -> None:
        self._links, self._token_for = links, token_for
        self._approved: Sequence[str] = ()
        self._peers: dict[str, LayerPeers] = {}
        self._batches = 0

    def approve(self, urls: Sequence[str]) -> None:
        """Makes these the peers of every layer, beside those in its config."""
        self._approved = urls

    @staticmethod
    def open_station(
        url: str, config: UpstreamConfig, http: HttpClient, credentials: Credentials
    ) -> Station:
        from satcached.nodes.station import UpstreamStation

        return UpstreamStation(url, config, http, credentials)

    @contextlib.contextmanager
    def answering_batch(self) -> Iterator[None]:
        """Raises Unavailable if too many are being answered."""
        if self._batches >= MAX_BATCHES:
            raise Unavailable("Too many batches are being answered at once.", 1)
        self._batches += 1
        try:
            yield
        finally:
            self._batches -= 1

    def peers_of(self, layer: CachedLayer) -> Peers:
        if layer.origin.config.peers or self._approved or layer.name in self._peers:
            return self.load_peers_of(layer)
        return NO_PEERS

    def load_peers_of(self, layer: CachedLayer) -> "LayerPeers":
        """Also for a layer with none, since a node that we do not know may ask about claims."""
        peers = self._peers.get(layer.name)
        if peers is None or peers.layer is not layer:
            from satcached.nodes.layer_peers import LayerPeers

            peers = LayerPeers(layer, self._links, self._token_for, lambda: self._approved)
            self._peers[layer.name] = peers
        return peers
