"""Builds a whole daemon from its settings, and applies new settings to a running one."""

import asyncio
import contextlib
from collections.abc import AsyncIterator
from dataclasses import dataclass

import structlog
from msgspec.structs import replace

from satcached.api.other_nodes import OtherNodes
from satcached.api.routes.core import CORE_ROUTES
from satcached.api.server.access import Authorizer
from satcached.api.server.transport.server import HttpServer
from satcached.api.services import Services
from satcached.auth.tokens import Tokens
from satcached.base.clock import Clock
from satcached.base.tasks import working
from satcached.config.settings import Config, StationConfig
from satcached.daemon import listeners
from satcached.jobs.running.recovery import follow_repairs
from satcached.jobs.service import JobService
from satcached.layers.layers import Layers, LayerSettings
from satcached.links.links import Links
from satcached.store.tile_store import TileStore
from satcached.store.tiles.memory_cache import MemoryCache
from satcached.transfer.service import ImportService

log = structlog.get_logger()

FIXED_KEYS: tuple[str, ...] = (
    "server.listen",
    "server.unix_socket",
    "store.path",
    "store.raster_path",
    *(f"station.{key}" for key in StationConfig.__struct_fields__),
)

FIXED_LAYER_KEYS = ("path", "read_only")


@dataclass
class Daemon:
    services: Services
    addresses: list[str]
    workers: list[asyncio.Task[None]]
    demo: bool

    async def reload(self, config: Config) -> list[str]:
        """Applies all of `config` or, raising, none. Returns the keys that need a restart."""
        services = self.services
        config, postponed = _with_fixed_keys(config, services.config)
        tokens = Tokens(config.auth, services.clock)
        changes = services.layers.prepare(LayerSettings.of(config, demo=self.demo))
        services.authorizer.configure(config.auth, tokens)  # the last step that may refuse
        services.links.configure(config)  # before the layers, which may have to wait for the store
        await services.layers.configure(changes)
        services.config, services.memory.capacity = config, config.store.hot_cache
        return postponed


@contextlib.asynccontextmanager
async def running(
    config: Config, clock: Clock, *, demo: bool = False, tokens: Tokens | None = None
) -> AsyncIterator[Daemon]:
    """A whole daemon, serving until the block is left. It stops in the reverse of this order."""
    settings = LayerSettings.of(config, demo=demo)
    authorizer = Authorizer(config.auth, tokens or Tokens(config.auth, clock))
    if config.station.enable:
        from satcached import station

        station.refuse_newer_data(config.store.path, config.station.enable)
    async with contextlib.AsyncExitStack() as stack:
        memory = MemoryCache(config.store.hot_cache)
        store = await stack.enter_async_context(TileStore.open(config.store, clock, memory))
        sockets = stack.enter_context(listeners.listening(config.server))
        services = _wire(config, authorizer, store, memory)
        if problem := listeners.why_listen_is_ignored(config.server, sockets):
            log.warning("server.listen is not in use", reason=problem)
            services.config_problems["listen"] = problem
        layers = await stack.enter_async_context(contextlib.aclosing(services.layers))
        await layers.open(settings)
        await layers.configure(layers.prepare(settings))
        await follow_repairs(layers)
        loops = [loop for layer in layers.writable.values() for loop in layer.workers()]
        loops += [services.jobs.run(), services.importer.run(), services.links.run()]
        routes = CORE_ROUTES.copy()
        if config.follow:
            from satcached.daemon import follow

            loops += follow.wire(config.follow, services, routes, demo=demo)
        workers = await stack.enter_async_context(working(loops))
        if config.station.enable:
            routes += await stack.enter_async_context(station.running(services))
        await stack.enter_async_context(HttpServer(services, routes).serving(sockets))
        yield Daemon(services, list(map(listeners.describe, sockets)), workers, demo)


def _wire(
    config: Config, authorizer: Authorizer, store: TileStore, memory: MemoryCache
) -> Services:
    node = store.node
    links = Links(config, node)
    other_nodes = OtherNodes(links, lambda url: authorizer.peer_token(node.time, url))
    layers = Layers(store, memory, links, other_nodes.peers_of)
    jobs = JobService(layers, links)
    return Services(
        config=config,
        authorizer=authorizer,
        node=node,
        memory=memory,
        links=links,
        other_nodes=other_nodes,
        layers=layers,
        jobs=jobs,
        importer=ImportService(jobs.parts),
        started=node.clock.monotonic(),
    )


def _with_fixed_keys(new: Config, old: Config) -> tuple[Config, list[str]]:
    postponed = []
    for name in FIXED_KEYS:
        table, key = name.split(".")
        section, value = getattr(new, table), getattr(getattr(old, table), key)
        if getattr(section, key) != value:
            new = replace(new, **{table: replace(section, **{key: value})})
            postponed.append(name)
    layers = {}
    for name, layer in old.layers.items():
        now = new.layers.get(name)
        if now is None or any(getattr(now, key) != getattr(layer, key) for key in FIXED_LAYER_KEYS):
            now = layer
            postponed.append(f"layers.{name}")
        layers[name] = now
    postponed += [f"layers.{name}" for name in new.layers if name not in old.layers]
    postponed += ["follow"] * (new.follow != old.follow)
    return replace(new, layers=layers, follow=old.follow), postponed
