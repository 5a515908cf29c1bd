import hashlib
import json

import jwt
import pytest

from satcached.config import config_file
from satcached.layers.peers import NO_PEERS
from tests.support import tiles
from tests.support import upstream as faults
from tests.support.node import until
from tests.support.upstream import Reply

DAY = 86400
INVENTORY = "/api/satellite/tiles/inventory"


@pytest.fixture
def stranger(make_upstream):
    return make_upstream()


@pytest.fixture
async def holder(start_member, upstream):
    upstream.answers[2, 0, 0] = Reply(404)
    node = await start_member()
    await node.prefetch()
    upstream.requests.clear()
    return node


async def test_peers_come_first_and_cost_the_link_nothing(start_member, holder, upstream):
    node = await start_member(upstream={"peers": [holder.url]})
    before = (await holder.link())["used_total"]
    upstream.wire_bytes, upstream.connections, upstream.requests = 0, 0, []
    job = await node.prefetch(zoom=(0, 3))
    counts = [job[f"tiles_{name}"] for name in ("downloaded", "from_peers", "absent")]
    assert (counts, {z for z, _, _ in upstream.asked}) == ([84, 20, 1], {3})
    assert upstream.is_cost((await node.link())["used_total"])
    assert (await holder.link())["used_total"] == before


async def test_a_reload_brings_a_waiting_job_its_first_peer(start_member, holder, upstream):
    node = await start_member(link={"min_priority": 100})
    job_id = await node.submit()
    await node.job_when(job_id, lambda job: job["waiting_for"])
    assert node.services.layer.peers is NO_PEERS
    node.configure(upstream={"peers": [holder.url]})
    await node.daemon.reload(config_file.load(node.config_path))
    assert ((await node.finished(job_id))["tiles_from_peers"], upstream.asked) == (20, [])


async def test_a_tile_keeps_its_age_and_is_revalidated_cheaply(start_member, holder, upstream):
    holder.clock.advance(40 * DAY)
    node = await start_member(upstream={"peers": [holder.url]}, clock=holder.clock)
    await node.prefetch(zoom=0)
    (found,) = (await node.post(INVENTORY, {"tiles": [{"z": 0, "x": 0, "y": 0}]})).json["results"]
    assert (found["ageSeconds"], upstream.asked) == (pytest.approx(40 * DAY, abs=60), [])
    assert (await node.tile(0, 0, 0, token=True)).headers["X-Tile-Status"] == "stale"
    await until(lambda: upstream.requests)
    assert "If-None-Match" in upstream.requests[0].headers


async def test_it_works_with_no_upstream_and_takes_what_comes_later(start_member, holder, upstream):
    node = await start_member(upstream=None)
    await node.restart(upstream={"peers": [holder.url]})
    assert (await node.tile(1, 1, 1, token=True)).body == upstream.tile(1, 1, 1)
    job_id = await node.submit(zoom=(0, 3))
    await node.job_when(job_id, waiting_for="link", tiles_from_peers=19)
    assert (await node.tile(9, 0, 0, token=True)).headers["X-Tile-Status"] == "no-upstream"
    assert upstream.asked == []
    await holder.prefetch(zoom=3)
    node.clock.advance(60)
    assert (await node.finished(job_id))["tiles_from_peers"] == 83
    await node.restart()
    assert (await node.status())["store"]["tileset"] == (await holder.status())["store"]["tileset"]


async def test_a_spent_budget_does_not_stop_peers_but_offline_does(
    start_member, holder, monkeypatch
):
    monkeypatch.setattr("satcached.nodes.peer.TIMEOUT_S", 60)  # both nodes share one busy loop
    node = await start_member(upstream={"peers": [holder.url]}, link={"daily_budget": "0"})
    await node.submit(zoom=5, priority=100)
    assert (await node.prefetch(zoom=1))["tiles_from_peers"] == 4
    await node.patch("/api/v1/link", {"offline": True})
    assert (await node.tile(0, 0, 0, token=True)).headers["X-Tile-Status"] == "offline"


async def test_two_peers_of_each_other_do_not_loop(start_member, upstream):
    first = await start_member()
    second = await start_member(upstream={"peers": [first.url]})
    await first.restart(upstream={"peers": [second.url]})
    for node in (first, second):
        assert (await node.tile(5, 1, 1, token=True)).status == 200
    assert (upstream.asked, (await second.link())["used_total"]) == ([(5, 1, 1)], 0)


async def test_other_imagery_is_not_taken(start_member, holder):
    node = await start_member(upstream={"peers": [holder.url], "tileset": "winter"})
    assert (await node.prefetch(zoom=1))["tiles_from_peers"] == 0
    assert "other imagery" in (await node.status())["peers"][0]["trouble"]


@pytest.mark.parametrize("gzipped", [True, False])
async def test_vector_tiles_arrive_byte_for_byte(start_member, upstream, gzipped):
    upstream.every = Reply(200, tiles.vector(gzipped=gzipped))
    first = await start_member()
    await first.prefetch(zoom=0)
    second = await start_member(upstream={"peers": [first.url]})
    assert (await second.prefetch(zoom=0))["tiles_from_peers"] == 1
    assert second.sql("SELECT tile_data FROM tiles") == [(upstream.every.body,)]


def offering(data, claimed):
    def answer(request, connection):
        if request.tile:
            return Reply(200, data)
        holding = {"present": True, "sha256": hashlib.sha256(claimed).hexdigest()}
        results = [holding for _ in json.loads(request.body)["tiles"]]
        return Reply(200, json.dumps({"tileset": "t", "results": results}).encode())

    return answer


BAD_PEERS = {
    "hangs": faults.hang,
    "html": Reply(200, b"<html>"),
    "redirects": Reply(307, headers={"Location": "/elsewhere"}),
    "cut-off-tile": offering(tiles.jpeg()[:500], tiles.jpeg()[:500]),
    "other-tile": offering(tiles.jpeg(), b"something else"),
}


@pytest.mark.parametrize("kind", BAD_PEERS)
async def test_a_bad_peer_is_left_alone_for_a_while(start, upstream, stranger, monkeypatch, kind):
    monkeypatch.setattr("satcached.nodes.peer.TIMEOUT_S", 0.5)
    stranger.every = BAD_PEERS[kind]
    node = await start(upstream={"peers": [stranger.base], "tileset": "t"})
    job = await node.prefetch(zoom=(0, 3))
    asked = len(stranger.requests)
    assert (job["tiles_downloaded"], job["tiles_from_peers"], asked <= 2) == (85, 0, True)
    assert (await node.tile(9, 0, 0)).body == upstream.tile(9, 0, 0)
    assert len(stranger.requests) == asked
    node.clock.advance(61)
    await node.tile(9, 1, 0)
    assert len(stranger.requests) > asked
    token = stranger.requests[0].headers["Authorization"].split()[1]
    claims = jwt.decode(token, options={"verify_signature": False})
    assert (claims["scope"], claims["exp"] < node.clock.wall() + 300) == ("tiles", True)


async def test_a_vehicle_filled_by_usb_stick_still_shares_with_its_station(
    start_member, holder, tmp_path
):
    await holder.command("export", tmp_path / "usb.mbtiles", "--zoom", "0-1")
    node = await start_member(upstream=None)
    await node.restart(upstream={"peers": [holder.url]})
    await node.command("import", tmp_path / "usb.mbtiles")
    assert (await node.prefetch())["tiles_from_peers"] == 15
