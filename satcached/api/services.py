"""The daemon's objects, as the routes and the optional features get them."""

from dataclasses import dataclass, field
from typing import Any

from satcached.api.other_nodes import OtherNodes
from satcached.api.server.access import Authorizer
from satcached.config.settings import Config
from satcached.jobs.service import JobService
from satcached.layers.layers import Layers
from satcached.links.links import Links
from satcached.store.db.node_state import NodeState
from satcached.store.tiles.memory_cache import MemoryCache
from satcached.transfer.service import ImportService


@dataclass(kw_only=True)
class Services:
    config: Config
    authorizer: Authorizer
    node: NodeState
    memory: MemoryCache
    links: Links
    other_nodes: OtherNodes
    layers: Layers
    jobs: JobService
    importer: ImportService
    started: float
    config_problems: dict[str, str] = field(default_factory=dict)  # the newest of each kind
    features: list[str] = field(default_factory=list)  # the optional ones that are switched on
    extensions: dict[type, Any] = field(default_factory=dict)  # their own services, by type

    def __post_init__(self) -> None:
        self.clock = self.node.clock
        self.db = self.node.db  # the default layer's file, which also holds the node's own data
        self.layer = self.layers.default
        self.store = self.layer.store

    def peer_token(self, url: str, *permissions: str) -> str:
        return self.authorizer.peer_token(self.node.time, url, *permissions)
