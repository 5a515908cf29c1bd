"""Tells a peer which tiles this node holds, and which it should leave to this node."""

import hashlib
from sqlite3 import Connection

from satcached.geo.keys import key_of
from satcached.geo.tile import Tile
from satcached.jobs.running.lacking import LackingTiles
from satcached.layers.layer import CachedLayer
from satcached.layers.peer_claims import BUSY, FREE, HELD, ClaimRequest
from satcached.links.link import Urgency
from satcached.store.tiles.area_queries import ANY_TIME, Cutoffs

STALLED_AFTER_S = 5
BLOCK_BITS = 2  # a tie is decided for 4 by 4 tiles, since some sources send neighbours together


async def answer(layer: CachedLayer, request: ClaimRequest, tiles: list[Tile]) -> str:
    """A state for each tile."""
    claims = layer.peers.claims
    if request.node == claims.node or request.tileset != layer.origin.tileset:
        return FREE * len(tiles)
    layer.peers.notice_node(request.node)
    cutoffs = Cutoffs(ANY_TIME, layer.store.node.time.now() - layer.config.absent_max_age)
    price = layer.fetcher.link.limits.price_per_mb or 0
    peer_price = price if request.price_per_mb is None else request.price_per_mb
    cheaper_jobs = [claim.job for claim in claims.of_jobs if price < peer_price]
    in_jobs = {job: await layer.db.read(_in_job, job, tiles) for job in cheaper_jobs}
    with LackingTiles(layer, cutoffs) as known:
        lacking = set(await known.read(tiles))

    # Nothing is awaited from here on, so no tile changes its state meanwhile.
    can_fetch = _can_fetch(layer)
    busy = lacking.intersection(layer.fetcher.in_flight) if can_fetch else set()
    busy |= {tile for tile in lacking if tile not in known}  # its fetch ended during the read
    for claim in claims.of_jobs:
        waiting = lacking - busy
        if not (can_fetch and claim.has_turn()) or price > peer_price:
            kept = set()
        elif price < peer_price:
            kept = waiting & in_jobs.get(claim.job, claim.tiles)
        elif claim.is_agreed or not request.claim:
            kept = waiting & claim.tiles
        else:
            tied = waiting & claim.tiles
            kept = {tile for tile in tied if _rank(claims.node, tile) > _rank(request.node, tile)}
        busy |= kept
        if request.claim:
            lost = (waiting & claim.tiles) - kept
            claim.tiles -= lost
            claim.lost |= lost
    return "".join(BUSY if tile in busy else FREE if tile in lacking else HELD for tile in tiles)


def _can_fetch(layer: CachedLayer) -> bool:
    flow, now = layer.fetcher.flow, layer.store.node.clock.monotonic()
    is_stalled = flow.in_flight > 0 and now - flow.heard_at > STALLED_AFTER_S
    return not (is_stalled or layer.write_obstacle or layer.fetcher.refusal(Urgency.JOB))


def _rank(node: str, tile: Tile) -> bytes:
    """Rendezvous hashing: every node works out the same winner."""
    block = f"{node} {tile.z} {tile.x >> BLOCK_BITS} {tile.y >> BLOCK_BITS}"
    return hashlib.sha256(block.encode()).digest()


def _in_job(db: Connection, job: int, tiles: list[Tile]) -> set[Tile]:
    query = """SELECT last >= ?2 FROM job_spans WHERE job = ?1 AND first <= ?2
               ORDER BY first DESC LIMIT 1"""
    return {tile for tile in tiles if db.execute(query, (job, key_of(tile))).fetchall() == [(1,)]}
