"""The daemon's way into `satcached.nodes`, which it loads at the first use."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from satcached.layers.layer import CachedLayer
from satcached.layers.peers import NO_PEERS, Peers
from satcached.links.links import Links

if TYPE_CHECKING:
    from satcached.nodes.peers import LayerPeers


class OtherNodes:
    """The other nodes that this daemon talks to. It keeps each layer's peers."""

    def __init__(self, links: Links, token_for: Callable[[str], str]) -> None:
        self._links, self._token_for = links, token_for
        self._approved: Sequence[str] = ()
        self._peers: dict[str, LayerPeers] = {}

    def approve(self, urls: Sequence[str]) -> None:
        """Makes these the peers of every layer, beside those in its config."""
        self._approved = urls

    def peers_of(self, layer: CachedLayer) -> Peers:
        if layer.origin.config.peers or self._approved or layer.name in self._peers:
            return self.load_peers_of(layer)
        return NO_PEERS

    def load_peers_of(self, layer: CachedLayer) -> "LayerPeers":
        """Also for a layer with none, since a node that we do not know may ask about claims."""
        peers = self._peers.get(layer.name)
        if peers is None or peers.layer is not layer:
            from satcached.nodes.peers import LayerPeers

            peers = LayerPeers(layer, self._links, self._token_for, lambda: self._approved)
            self._peers[layer.name] = peers
        return peers
