"""The route by which peers divide their work."""

from typing import TYPE_CHECKING

from satcached.api.server.access import Access
from satcached.api.server.error_formats import V1
from satcached.api.server.routing import Call, Routes

if TYPE_CHECKING:
    from satcached.nodes.claims import ClaimAnswer, ClaimRequest

routes = Routes(V1, "Layers", types_in="satcached.nodes.claims")


@routes.add("POST", "/layers/{layer}/claims", access=Access.ANY_TOKEN, max_body=100_000)
async def claim_tiles(call: Call, body: "ClaimRequest") -> "ClaimAnswer":
    """For peers: which of these tiles this node holds, or is about to fetch. Fetches nothing."""
    other_nodes = call.services.other_nodes
    return await other_nodes.load_peers_of(call.cached_layer()).answer_claims(body)
