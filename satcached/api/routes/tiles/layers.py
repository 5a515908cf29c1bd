"""/api/v1/layers: what each layer is, holds and can fetch."""

import contextlib
from typing import Literal

from msgspec import Struct

from satcached.api.server.error_formats import V1
from satcached.api.server.routing import Call, Routes
from satcached.base.errors import StoreError
from satcached.config.settings import for_layer
from satcached.layers.layer import CachedLayer
from satcached.layers.served import Layer
from satcached.links.link import Urgency
from satcached.store.maintenance import space
from satcached.store.tiles import metadata

routes = Routes(V1, "Layers")


class LayerView(Struct, kw_only=True):
    """`state` is that of its source, as for the link. Null means unknown, or none."""

    name: str
    kind: Literal["store", "read-only", "unavailable"]
    state: str = "no-upstream"
    reason: str | None = None
    last_error: str | None = None
    problems: list[str]
    warnings: list[str] = []
    tileset: str | None = None
    format: str | None = None
    encoding: str | None
    overlay: bool
    attribution: str | None = None
    min_zoom: int | None = None
    max_zoom: int | None = None
    bounds: tuple[float, float, float, float] | None = None
    tiles: int | None = None
    bytes: int | None = None
    pinned_bytes: int | None = None
    file_bytes: int | None = None
    max_size: int | None = None
    hits: int
    misses: int


class LayerList(Struct):
    layers: list[LayerView]


def view(layer: Layer) -> LayerView:
    config, reads = layer.config, layer.reads
    found = LayerView(
        name=layer.name,
        kind="unavailable" if type(layer) is Layer else "read-only",
        problems=[for_layer(layer.name, problem) for problem in layer.problems()],
        warnings=layer.warnings(),
        encoding=config.encoding,
        overlay=config.overlay,
        hits=reads.hits,
        misses=reads.misses,
    )
    with contextlib.suppress(StoreError, ValueError, TypeError):  # its problems say what is wrong
        if isinstance(layer, CachedLayer):
            with layer.db.treating_errors_as_damage():
                _add_store(found, layer)
        described = layer.metadata()
        found.attribution = config.attribution or described.get("attribution")
        if "maxzoom" in described:  # else it is empty, and its format is not known yet
            found.format = described.get("format")
        if "maxzoom" in described and found.max_zoom is None:
            found.min_zoom, found.max_zoom = int(described["minzoom"]), int(described["maxzoom"])
            west, south, east, north = map(float, described["bounds"].split(","))
            found.bounds = west, south, east, north
    return found


def _add_store(found: LayerView, layer: CachedLayer) -> None:
    """With a source, the zooms and bounds are those that can be fetched."""
    origin, store, health = layer.origin, layer.store, layer.fetcher.health
    refusal, found.last_error = (
        layer.fetcher.refusal(Urgency.JOB) or health.doubt,
        health.last_error,
    )
    found.kind, found.tileset, found.max_size = "store", origin.tileset, int(store.config.max_size)
    found.state, found.reason = (refusal.reason, str(refusal)) if refusal else ("up", None)
    if origin.source:
        found.min_zoom, found.max_zoom, found.bounds = layer.extent
    zooms = layer.db.read_on_loop(metadata.totals)
    found.tiles, found.bytes = sum(z.tiles for z in zooms), sum(z.bytes for z in zooms)
    found.pinned_bytes = sum(zoom.pinned_bytes for zoom in zooms)
    found.file_bytes = layer.db.read_on_loop(space.file_bytes)


@routes.add("GET", "/api/v1/layers")
async def list_layers(call: Call) -> LayerList:
    """Every layer; the first is `default`."""
    return LayerList(list(map(view, call.layers.values())))
