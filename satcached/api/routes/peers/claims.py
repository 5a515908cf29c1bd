"""The route by which peers divide their work."""

from satcached.api.server.access import Access
from satcached.api.server.error_formats import V1
from satcached.api.server.routing import Call, Routes
from satcached.base.errors import Invalid, NotFound
from satcached.geo.tile import Tile
from satcached.layers.layer import CachedLayer
from satcached.nodes.messages import ClaimAnswer, ClaimRequest

routes = Routes(V1, "Layers")


@routes.add("POST", "/layers/{layer}/claims", access=Access.ANY_TOKEN, max_body=100_000)
async def claim_tiles(call: Call, body: ClaimRequest) -> ClaimAnswer:
    """For peers: which of these tiles this node holds, or is about to fetch. Fetches nothing."""
    layer = call.named_layer()
    if not isinstance(layer, CachedLayer):
        raise NotFound(call.layers.why_not_writable(layer.name))
    tiles = [Tile(*address) for address in body.tiles]
    if outside := next((tile for tile in tiles if not tile.is_valid), None):
        raise Invalid.of({"tiles": f"`tiles`: {outside} is outside its zoom's grid."})
    peers = call.services.other_nodes.load_peers_of(layer)
    return ClaimAnswer(1, await peers.answer_claims(body, tiles))
