"""/api/v1/layers: what each layer is, holds and can fetch."""

from msgspec import Struct

from satcached.api.server.error_formats import V1
from satcached.api.server.routing import Call, Routes
from satcached.layers.layer import LayerView

routes = Routes(V1, "Layers")


class LayerList(Struct):
    layers: list[LayerView]


@routes.add("GET", "/api/v1/layers")
async def list_layers(call: Call) -> LayerList:
    """Every layer; the first is `default`."""
    await call.layers.inspect()
    return LayerList([layer.view() for layer in call.layers.values()])
