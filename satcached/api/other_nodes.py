"""The daemon's way into `satcached.nodes`, which it loads at the first use."""

import contextlib
import weakref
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
        self._peers: dict[CachedLayer, LayerPeers] = {}
        self._closed = weakref.WeakSet[CachedLayer]()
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
        has_peers = layer.origin.config.peers or self._approved or layer in self._peers
        return self.load_peers_of(layer) if has_peers and layer not in self._closed else NO_PEERS

    def load_peers_of(self, layer: CachedLayer) -> "LayerPeers":
        """Also for a layer with none, since a node that we do not know may ask about claims."""
        if layer not in self._peers:
            from satcached.nodes.layer_peers import LayerPeers

            self._peers[layer] = LayerPeers(
                layer,
                self._links,
                self._token_for,
                approved=lambda: self._approved,
                forget=lambda: self._forget(layer),
            )
        return self._peers[layer]

    def _forget(self, layer: CachedLayer) -> None:
        del self._peers[layer]
        self._closed.add(layer)  # a request that lingers must not bring its peers back
