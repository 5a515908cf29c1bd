"""A job must not end as complete while the upstream has tiles that the store lacks."""

import hashlib
import shutil

import pytest

from tests.support import tiles
from tests.support.release import Release
from tests.support.upstream import Reply

JOBS = "/api/v1/jobs"
INVENTORY = "/api/satellite/tiles/inventory"


def redirecting_portal(request, connection):
    return Reply(302, headers={"Location": "/login"}) if request.tile else Reply(404, b"<html>")


PORTALS = [redirecting_portal, Reply(404, b"<html>")]


def counts(job):
    return job["status"], job["tiles_downloaded"] + job["tiles_reused"], job["tiles_absent"]


async def outage_ends(node, upstream):
    upstream.every = None
    node.clock.advance(60)


@pytest.mark.parametrize("portal", PORTALS)
@pytest.mark.parametrize("connections", [1, 16])
async def test_a_portal_that_answers_404_is_an_outage(start, upstream, portal, connections):
    node = await start(link={"max_connections": connections})
    await node.tile(0, 0, 0)
    await node.restart()
    upstream.every = portal
    job_id = await node.submit(zoom=(0, 3))
    waiting = await node.job_when(job_id, waiting_for="link", tiles_absent=0)
    assert "login page" in waiting["waiting_reason"]
    assert (await node.tile(9, 0, 0)).headers["X-Tile-Status"] == "link-down"
    await outage_ends(node, upstream)
    assert counts(await node.finished(job_id)) == ("completed", 85, 0)


async def test_a_portal_that_takes_only_the_last_tile_is_seen(node, upstream):
    await node.prefetch(zoom=1)
    upstream.every = redirecting_portal
    job_id = await node.submit(zoom=(0, 1))
    await node.job_when(job_id, waiting_for="link")
    await outage_ends(node, upstream)
    assert counts(await node.finished(job_id)) == ("completed", 5, 0)


@pytest.mark.parametrize("portal", PORTALS)
async def test_a_portal_before_the_first_tile_leaves_no_gap(start, upstream, portal):
    def for_a_while(request, connection):
        answer = portal if len(upstream.requests) <= 10 else upstream.usual
        return answer(request, connection) if callable(answer) else answer

    upstream.every = for_a_while
    node = await start(link={"max_connections": 1})
    assert counts(await node.prefetch(zoom=(0, 3))) == ("completed", 85, 0)


async def test_misses_behind_a_portal_are_not_remembered_as_absent(node, upstream):
    await node.tile(0, 0, 0)
    upstream.every = Reply(404)
    said = [(await node.tile(2, x, 0)).headers["X-Tile-Status"] for x in range(3)]
    assert (said[-1], node.sql("SELECT count(*) FROM absent")) == ("link-down", [(0,)])


async def test_a_true_run_of_absences_costs_few_checks(start, upstream):
    node = await start()
    await node.tile(0, 0, 0)
    upstream.every, upstream.answers[0, 0, 0] = Reply(404), upstream.usual
    assert counts(await node.prefetch(zoom=(0, 5))) == ("completed", 1, 1364)
    checks = [request for request in upstream.requests[1:] if request.tile == (0, 0, 0)]
    assert 2 <= len(checks) <= 20
    assert all("If-None-Match" in check.headers for check in checks)


async def test_a_mirror_may_say_that_a_tile_is_absent(node, upstream):
    def mirrored(request, connection):
        if request.path.startswith("/mirror"):
            return Reply(404)
        return Reply(302, headers={"Location": f"/mirror{request.path}"})

    upstream.every = mirrored
    assert counts(await node.prefetch(zoom=1)) == ("completed", 0, 4)


@pytest.mark.parametrize("is_released", [False, True])
async def test_a_peers_own_zoom_limit_is_not_absence(start_member, is_released):
    kind = {"kind": Release} if is_released else {}
    peer = await start_member(**kind, upstream={"max_zoom": 1})
    assert counts(await peer.prefetch(zoom=(0, 3))) == ("completed", 5, 80)
    node = await start_member(upstream={"peers": [peer.url]})
    node.clock.set_wall(peer.clock.wall())
    job = await node.prefetch(zoom=(0, 3))
    assert (counts(job), job["tiles_from_peers"]) == (("completed", 85, 0), 5)
    alone = await start_member(upstream=None, clock=node.clock)
    await alone.restart(upstream={"peers": [peer.url]})
    job_id = await alone.submit(zoom=(0, 3))
    await alone.job_when(job_id, waiting_for="link", tiles_from_peers=5, tiles_absent=0)


async def test_a_zoom_limit_is_not_offered_as_absence(start):
    node = await start(upstream={"max_zoom": 0})
    await node.prefetch(zoom=1)
    (found,) = (await node.post(INVENTORY, {"tiles": [{"z": 1, "x": 0, "y": 0}]})).json["results"]
    assert found["absent"] is False


async def test_a_peers_blank_pictures_are_not_absence(start_member, upstream):
    blank = hashlib.sha256(upstream.tile(0, 0, 0)).hexdigest()
    peer = await start_member(upstream={"blank_sha256": [blank]})
    assert counts(await peer.prefetch(zoom=0)) == ("completed", 0, 1)
    node = await start_member(upstream={"peers": [peer.url]})
    assert counts(await node.prefetch(zoom=0)) == ("completed", 1, 0)


async def test_a_raised_zoom_limit_takes_its_absences_back(start):
    node = await start(upstream={"max_zoom": 1})
    job_id = (await node.prefetch())["id"]
    await node.restart(upstream={"max_zoom": 2})
    assert (await node.coverage(job_id))["tiles_missing"] == 16
    assert counts(await node.prefetch()) == ("completed", 21, 0)


async def test_a_retry_asks_the_upstream_and_not_a_peer(start_member, upstream):
    upstream.answers[1, 0, 0] = Reply(404)
    peer = await start_member()
    await peer.prefetch(zoom=1)
    upstream.answers.clear()
    node = await start_member(upstream={"peers": [peer.url]})
    job = await node.prefetch(zoom=1)
    assert counts(job) == ("completed", 3, 1)
    await node.post(f"{JOBS}/{job['id']}/retry")
    assert counts(await node.finished(job["id"])) == ("completed", 4, 0)


@pytest.mark.parametrize("is_released", [False, True])
async def test_an_upstreams_enlarged_tiles_are_never_stored(make_node, start, is_released):
    kind = {"kind": Release} if is_released else {}
    station = await make_node(**kind).start()
    await station.prefetch(zoom=0)
    await station.patch("/api/v1/link", {"offline": True})
    node = await start(upstream={"url": station.url + "/tiles/{z}/{x}/{y}?fallback=parent"})
    job_id = await node.submit(zoom=(0, 1))
    await node.job_when(job_id, waiting_for="link", tiles_downloaded=1)
    assert node.sql("SELECT zoom_level FROM tiles") == [(0,)]


@pytest.mark.parametrize(
    ("miss", "said"), [({}, "bad-tile"), ({"X-Tile-Miss": "absent"}, "absent")]
)
async def test_an_enlarged_tile_from_behind_a_proxy_is_not_stored(node, upstream, miss, said):
    upstream.every = Reply(200, tiles.jpeg(), {"X-Tile-Status": "fallback"} | miss)
    assert (await node.tile(3, 0, 0)).headers["X-Tile-Status"] == said
    assert node.sql("SELECT count(*) FROM tiles") == [(0,)]


@pytest.mark.parametrize("name", ["design", "layerKey", "author", "assignment", "styleToken"])
async def test_a_parameter_that_chooses_imagery_names_the_tile_set(start_member, upstream, name):
    day = await start_member(upstream={"url": f"{upstream.url}?{name}=day"})
    await day.prefetch(zoom=0)
    night = await start_member(upstream={"url": f"{upstream.url}?{name}=night", "peers": [day.url]})
    assert (await night.prefetch(zoom=0))["tiles_from_peers"] == 0


@pytest.mark.parametrize(
    "name",
    ["key", "apiKey", "access_token", "subscription-key", "X-Amz-Signature", "sig", "app_id"],
)
async def test_a_new_key_keeps_the_tile_set(start, upstream, name):
    node = await start(upstream={"url": f"{upstream.url}?{name}=old"})
    await node.prefetch(zoom=0)
    await node.restart(upstream={"url": f"{upstream.url}?{name}=new"})
    assert (await node.link())["state"] == "up"


async def test_a_released_store_still_matches_its_upstream(make_node, upstream):
    source = {"url": upstream.url + "?design=day&key=k"}
    upstream.answers[1, 0, 0] = Reply(404)
    old = await make_node(Release, upstream=source).start()
    job_id = (await old.prefetch(zoom=1))["id"]
    former_name = (await old.status())["store"]["tileset"]
    await old.stop()
    node = make_node(upstream=source)
    shutil.copy(old.store_path, node.store_path)
    await node.start()
    assert (await node.coverage(job_id))["complete"]
    assert counts(await node.prefetch(zoom=0)) == ("completed", 1, 0)
    assert (await node.status())["store"]["tileset"] != former_name
    await node.restart(upstream={"url": upstream.url + "?design=night&key=k"})
    assert (await node.link())["state"] == "tileset-mismatch"


async def test_adding_a_design_to_the_address_is_a_change_of_imagery(node, upstream):
    await node.prefetch(zoom=0)
    await node.restart(upstream={"url": upstream.url + "?design=night"})
    assert (await node.link())["state"] == "tileset-mismatch"
