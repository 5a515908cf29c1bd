"""All of a node's layers, by name. A layer that cannot be opened does not stop the others."""

import asyncio
import contextlib
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import structlog
from msgspec.structs import replace

from satcached.base.errors import (
    ConfigError,
    Invalid,
    NotFound,
    SatcachedError,
    Unavailable,
    Unreachable,
)
from satcached.config.settings import DEFAULT_LAYER, Config, LayerConfig, for_layer
from satcached.layers.layer import CachedLayer
from satcached.layers.origin import OriginChange
from satcached.layers.peers import Peers
from satcached.layers.served import Layer
from satcached.links.link import Urgency
from satcached.links.links import Links
from satcached.sources.factory import open_source
from satcached.sources.source import Source
from satcached.store.db import schema
from satcached.store.jobs import job_layers
from satcached.store.tile_store import TileStore
from satcached.store.tiles.memory_cache import MemoryCache

log = structlog.get_logger()

DESCRIBE_WITHIN_S = 8  # less than a ground station waits for a job to be accepted


class LayerSettings(NamedTuple):
    """A config with the source of each layer. Making it opens no file and sends nothing."""

    config: Config
    layers: dict[str, LayerConfig]
    sources: dict[str, Source | None]

    @classmethod
    def of(cls, config: Config, *, demo: bool) -> "LayerSettings":
        """Raises ConfigError."""
        layers = {name: _with_preset(name, layer) for name, layer in config.all_layers().items()}
        return cls(config, layers, {n: _source(n, layer, demo) for n, layer in layers.items()})


LayerChanges = tuple[LayerSettings, list[tuple[CachedLayer, OriginChange]]]


class Layers(Mapping[str, Layer]):
    def __init__(
        self,
        store: TileStore,
        memory: MemoryCache,
        links: Links,
        peers_of: Callable[[CachedLayer], Peers],
    ) -> None:
        self.default = CachedLayer(DEFAULT_LAYER, store, links, peers_of)
        self.writable = {DEFAULT_LAYER: self.default}
        self._all: dict[str, Layer] = {DEFAULT_LAYER: self.default}
        self._node, self._memory = store.node, memory
        self._links, self._peers_of = links, peers_of
        self._files = contextlib.AsyncExitStack()

    def __getitem__(self, name: str) -> Layer:
        return self._all[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._all)

    def __len__(self) -> int:
        return len(self._all)

    def named(self, name: str) -> Layer:
        if name not in self._all:
            raise NotFound(f"There is no layer {name[:50]!r}; the layers are {', '.join(self)}.")
        return self._all[name]

    def for_writing(self, name: str, field: str = "layer") -> CachedLayer:
        """Raises Invalid about `field` for a name that is unknown or read-only."""
        if layer := self.writable.get(name):
            return layer
        if type(self._all.get(name)) is Layer:
            raise Unavailable(self.why_not_writable(name), 60)
        raise Invalid.of({field: f"`{field}`: {self.why_not_writable(name)}"})

    def why_not_writable(self, name: str) -> str:
        if name not in self._all:
            return f"There is no layer {name[:50]!r} in the config; it has {', '.join(self)}."
        return f"Layer {name}: {self._all[name].fault or 'it is served read-only from a file.'}"

    @property
    def last_hit_at(self) -> float:
        return max([layer.reads.last_hit_at for layer in self._all.values()])

    def problems(self) -> list[str]:
        return [for_layer(n, problem) for n, layer in self.items() for problem in layer.problems()]

    def refusal(self) -> Unreachable | None:
        """Why jobs cannot fetch, if no layer can."""
        layers = [layer for layer in self.writable.values() if layer.origin.source]
        fetchers = [layer.fetcher for layer in layers or [self.default]]
        refusals = [each.refusal(Urgency.JOB) or each.health.doubt for each in fetchers]
        return refusals[0] if all(refusals) else None

    async def open(self, settings: LayerSettings) -> None:
        """Opens the layers beside the default one."""
        # Stores first: a read-only layer may name a store's file, and must find it locked.
        for name, config in sorted(settings.layers.items(), key=lambda pair: pair[1].read_only):
            if name != DEFAULT_LAYER:
                try:
                    self._all[name] = await self._open(name, settings)
                except (SatcachedError, OSError) as error:
                    log.error("a layer stays off until a restart", layer=name, reason=str(error))
                    self._all[name] = Layer(name, config, str(error))
        self._all = {name: self._all[name] for name in settings.layers}

    def prepare(self, settings: LayerSettings) -> LayerChanges:
        """Changes nothing. Raises ConfigError."""
        return settings, [
            (layer, layer.origin.prepare(settings.layers[name], settings.sources[name]))
            for name, layer in self.writable.items()
        ]

    async def configure(self, prepared: LayerChanges) -> None:
        """At start and on reload."""
        settings, changes = prepared
        for name, layer in self._all.items():
            layer.config = settings.layers[name]
        await asyncio.gather(
            *(
                each.configure(change, settings.config.store_of(each.name))
                for each, change in changes
            )
        )

    async def describe(self, layer: CachedLayer) -> None:
        """Has the layer's source read its zooms and bounds, if it must and the link allows."""
        source = layer.origin.source
        if source is None or not source.needs_description:
            return
        try:
            async with asyncio.timeout(DESCRIBE_WITHIN_S):
                permit = await layer.fetcher.admit(Urgency.CLIENT)
                try:
                    await source.describe(permit.meter)
                finally:
                    permit.release()
                    layer.origin.notice_description()
        except (Unavailable, TimeoutError) as error:
            log.warning(
                "the upstream's description is not read yet", layer=layer.name, reason=str(error)
            )

    async def aclose(self) -> None:
        await asyncio.gather(*(layer.fetcher.abort() for layer in self.writable.values()))
        await self._files.aclose()

    async def _open(self, name: str, settings: LayerSettings) -> Layer:
        config, source = settings.layers[name], settings.sources[name]
        store_config = settings.config.store_of(name)
        path, key = store_config.path, f"layer.{name}.read_only_path"
        was_read_only = not path.exists() and self._node.load(key, str) == str(path)
        if not source and (config.read_only or was_read_only or schema.is_foreign(path)):
            from satcached.layers.read_only import ReadOnlyLayer

            self._node.save_soon(key, str(path))  # so that no store is made in its place
            archive = ReadOnlyLayer(name, config, path, self._memory, self._node.clock)
            self._files.callback(archive.close)
            return archive
        is_lost = not path.exists() and self._node.db.read_on_loop(job_layers.job_ids, name)
        if is_lost and not path.parent.is_dir():
            raise ConfigError(f"{path} is missing, and so is its folder. Is its disk mounted?")
        opening = TileStore.open(store_config, self._node.clock, self._memory, self._node)
        layer = CachedLayer(
            name, await self._files.enter_async_context(opening), self._links, self._peers_of
        )
        layer.origin.prepare(config, source)  # raises if the store cannot take that source
        if is_lost:
            layer.fault = (
                f"{path} was missing, so a new file was made. Pinned jobs fetch their tiles again."
            )
        self.writable[name] = layer
        return layer


def _with_preset(name: str, config: LayerConfig) -> LayerConfig:
    """Takes from the preset what the config file leaves open."""
    if config.preset is None:
        return config
    from satcached.sources import presets

    try:
        preset = presets.find(config.preset)
    except ConfigError as error:
        raise ConfigError(for_layer(name, str(error))) from None
    return replace(
        config,
        encoding=config.encoding or preset.encoding,
        overlay=config.overlay or preset.overlay,
        cache_headers=config.cache_headers or preset.cache_headers,
    )


def _source(name: str, config: LayerConfig, demo: bool) -> Source | None:
    if demo and not config.read_only:
        from satcached.sources.kinds.demo import DemoSource

        return DemoSource(config)
    try:
        return open_source(config)
    except ConfigError as error:
        raise ConfigError(for_layer(name, str(error))) from None
