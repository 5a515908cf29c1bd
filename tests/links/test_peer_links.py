"""A peer on the shore, reached over real links."""

import asyncio
import os

import pytest

from bench.namespaces import SERVER_ADDRESS
from satcached.base.clock import Clock
from tests.support.namespaces import with_hosts
from tests.support.node import Process, until
from tests.support.vessel import GATEWAYS, HARBOUR, SATELLITE

TILE_BYTES = 16_000
STRICT = {"links.satellite": {"interface": SATELLITE, "min_priority": 80, "live": False}}


@pytest.fixture
async def holder(vessel, start_member):
    """It has zooms 0 to 2. It runs in this process, and listens on the shore."""
    vessel.source.tile_size = TILE_BYTES
    with vessel.network.server.entered():
        listen = {"listen": f"{SERVER_ADDRESS}:0"}
        node = await start_member(upstream={"url": vessel.source.url}, server=listen, clock=Clock())
        await node.prefetch()
    return node


@pytest.fixture
def start_taker(start_member, holder):
    """It has no source, so all that it sends is for the peer."""

    async def start(**tables):
        node = await start_member(upstream=None, clock=Clock(), **tables)
        return await node.restart(upstream={"peers": [holder.url]})

    return start


async def used(node, name="default"):
    return (await node.get(f"/api/v1/links/{name}")).json["used_total"]


async def test_a_peer_behind_the_default_gateway_keeps_the_budget(vessel, start_taker):
    node = await start_taker(link={"daily_budget": "150kB", "live_reserve": "0%"})
    job = await node.submit()

    async def is_spent():
        return await used(node) >= 150_000

    await until(is_spent)
    assert (await node.tile(2, 3, 3, token=True)).status == 404
    await asyncio.sleep(0.3)
    assert vessel.carried(HARBOUR) < 150_000 + 1.2 * TILE_BYTES
    assert await used(node) == pytest.approx(vessel.carried(HARBOUR), rel=0.02)
    assert 7 <= (await node.job(job))["tiles_from_peers"] <= 10


async def test_the_disk_covers_what_a_peer_has_sent_at_every_moment(vessel, start_taker):
    node = await start_taker(link={"daily_budget": "300kB", "live_reserve": "0%"})
    saved = """SELECT coalesce(max(max(value ->> 'total', value ->> 'reserved_up_to')), 0)
               FROM satcached WHERE name = 'link.usage'"""
    await node.submit()

    def is_spent():
        carried = vessel.carried(HARBOUR)
        assert node.sql(saved)[0][0] > carried - TILE_BYTES
        return carried > 280_000

    await until(is_spent)


async def test_a_peer_by_another_way_is_free(vessel, start_taker):
    vessel.ip(f"route add {SERVER_ADDRESS} via {GATEWAYS[SATELLITE]}")
    node = await start_taker(link={"daily_budget": "0"})
    assert (await node.prefetch())["tiles_from_peers"] == 21
    assert await used(node) == 0


async def test_a_peer_on_a_named_link_keeps_its_rules(vessel, start_taker):
    vessel.ip(f"route add {SERVER_ADDRESS} via {GATEWAYS[SATELLITE]}")
    node = await start_taker(**STRICT)
    job = await node.submit(priority=50)
    await node.job_when(job, waiting_for="link")
    assert (await node.tile(0, 0, 0, token=True)).status == 404
    assert vessel.carried(SATELLITE) == 0
    await node.patch(f"/api/v1/jobs/{job}", {"priority": 90})
    assert (await node.finished(job))["tiles_from_peers"] == 21
    assert await used(node, "satellite") == pytest.approx(vessel.carried(SATELLITE), rel=0.02)
    assert await used(node) == 0


async def test_no_miss_goes_to_a_peer_that_may_be_on_a_link_that_forbids_it(vessel, start_taker):
    vessel.ip("route replace default nexthop via 192.0.2.1 nexthop via 203.0.113.1")
    links = {"links.satellite": {"interface": SATELLITE, "live": False}}
    node = await start_taker(link={"min_priority": 80}, **links)
    before = vessel.carried(HARBOUR)
    assert (await node.tile(0, 0, 0, token=True)).status == 404
    assert vessel.carried(HARBOUR) + vessel.carried(SATELLITE) == before


async def test_copying_stops_when_the_route_moves(vessel, start_taker):
    node = await start_taker(link={"rate": "100kB/s"}, **STRICT)
    job = await node.submit(priority=50)
    await node.job_when(job, lambda job: job["tiles_from_peers"] >= 2)
    vessel.leave_by(SATELLITE)
    waiting = await node.job_when(job, waiting_for="link")
    assert waiting["tiles_from_peers"] < 21
    assert vessel.carried(SATELLITE) < TILE_BYTES / 4
    assert not any(node.services.layer.peers.known().values())


async def test_a_peer_with_a_name_is_found_out_before_it_is_connected_to(
    vessel, holder, make_node, tmp_path
):
    vessel.leave_by(SATELLITE)
    node = make_node(Process, upstream=None, auth=holder.tables["auth"], **STRICT)
    node.configure(upstream={"peers": [holder.url.replace(SERVER_ADDRESS, "shore.test")]})
    await node.start(prefix=with_hosts(tmp_path, {"shore.test": SERVER_ADDRESS}))
    assert (await node.tile(0, 0, 0, token=True)).status == 404
    assert vessel.carried(SATELLITE) == 0
    assert (await node.prefetch(priority=90))["tiles_from_peers"] == 21
    assert await used(node, "satellite") == pytest.approx(vessel.carried(SATELLITE), rel=0.02)


async def test_a_stations_requests_are_charged_and_keep_the_budget(vessel, holder, start_member):
    async def discover():
        run = await node.post(
            "/api/v1/discovery/run", {"scope": holder.url.removeprefix("http://")}
        )

        async def has_ended():
            return (await node.get(f"/api/v1/discovery/runs/{run.json['id']}")).json["completed_at"]

        await until(has_ended)
        return vessel.carried(HARBOUR)

    node = await start_member(station={"enable": ["fleet"]}, link={"daily_budget": "100B"})
    carried = await discover()
    assert 100 < await used(node) == pytest.approx(carried, abs=200)
    assert await discover() == carried


async def test_with_no_limit_the_route_code_is_not_loaded(holder, make_node):
    environment = os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}
    node = make_node(Process, upstream=None, auth=holder.tables["auth"])
    node.configure(upstream={"peers": [holder.url]})
    await node.start(env=environment)
    assert (await node.prefetch())["tiles_from_peers"] == 21
    assert "satcached.links.links" in node.log
    assert "satcached.links.routes" not in node.log
