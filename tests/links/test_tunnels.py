"""Sources and peers behind tunnels, against the counters of the interfaces that carry them."""

import asyncio
import contextlib

import pytest

from bench import tun_device
from bench.far_upstream import FarUpstream
from bench.namespaces import SERVER_ADDRESS
from bench.tun_device import SERVER_INSIDE
from satcached.base import netlink
from satcached.base.clock import Clock
from satcached.config import config_file
from satcached.links.choice import choose
from satcached.links.routes import NetworkRoute, RouteWatcher
from tests.support.node import Process
from tests.support.vessel import GATEWAYS, HARBOUR, SATELLITE

BY_HARBOUR, BY_SATELLITE = (f"via {gateway}" for gateway in GATEWAYS.values())
LINKS = {
    "harbour": {"interface": HARBOUR, "rate": "500kB/s"},
    "satellite": {"interface": SATELLITE, "min_priority": 80},
}
TABLES = {f"links.{name}": link for name, link in LINKS.items()}


@pytest.fixture
def tunnel(vessel):
    if not tun_device.is_possible():
        pytest.skip("this machine has no tun devices")
    with tun_device.tunnel(vessel.network):
        yield


@pytest.fixture
def vxlan(vessel):
    vessel.ip(f"route add {SERVER_ADDRESS} {BY_SATELLITE}")
    ends = [(vessel.network.node, SERVER_ADDRESS, 2), (vessel.network.server, "203.0.113.2", 1)]
    for side, remote, number in ends:
        side.run(f"link add vx0 type vxlan id 1 remote {remote} dstport 4789")
        side.run("link set vx0 mtu 1450 gso_max_segs 1 up")
        side.run(f"address add 10.8.0.{number}/24 dev vx0")


@pytest.fixture
def source(vessel):
    """At the far end of the tunnel, whose fixture must be named first."""
    with contextlib.ExitStack() as stack:
        with vessel.network.server.entered():
            running = stack.enter_context(FarUpstream(address=SERVER_INSIDE).running())
        yield running


def chosen(tmp_path, routes=None, **more):
    config = config_file.parse({"links": more | LINKS}, tmp_path)
    routes = routes or RouteWatcher(wants_metered=False).lookup(SERVER_INSIDE)
    return choose({"default": config.link, **config.links}, routes)[:2]


async def used(node, name):
    return (await node.get(f"/api/v1/links/{name}")).json["used_total"]


def is_estimate_of(counted, carried):
    """The guess for a tun device is 20 bytes a packet above this tunnel's true headers."""
    return 0.98 * carried < counted < 1.06 * carried


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ([], ("harbour", "route")),
        ([f"route replace default {BY_SATELLITE}"], ("satellite", "route")),
        ([f"route add default {BY_SATELLITE} metric 9"], ("harbour", "route")),
        ([f"route add 10.5.0.0/16 {BY_SATELLITE}"], ("harbour", "route")),
        ([f"route add 198.18.0.1 {BY_SATELLITE} proto dhcp"], ("harbour", "route")),
        (["route add 0.0.0.0/1 dev tun0", "route add 128.0.0.0/1 dev tun0"], ("harbour", "route")),
        (["route add default dev tun0 table 7", "rule add table 7"], ("harbour", "route")),
        ([f"route add {SERVER_ADDRESS} {BY_SATELLITE}"], ("satellite", "strictest")),
        ([f"route add 10.5.0.1 {BY_SATELLITE}"], ("satellite", "strictest")),
        ([f"route add default {BY_SATELLITE} table 7"], ("satellite", "strictest")),
        (["route delete default"], ("satellite", "strictest")),
        (
            ["route replace default dev tun0", f"route add {SERVER_ADDRESS} {BY_HARBOUR}"],
            ("harbour", "route"),
        ),
    ],
)
def test_a_tun_device_is_on_each_link_that_may_carry_it(
    vessel, tunnel, tmp_path, changes, expected
):
    for change in changes:
        vessel.ip(change)
    assert chosen(tmp_path) == expected


def test_with_too_many_routes_the_strictest_is_taken(tunnel, tmp_path, monkeypatch):
    monkeypatch.setattr(netlink, "MAX_ROUTES", 1)
    assert chosen(tmp_path) == ("satellite", "strictest")


@pytest.mark.parametrize(
    ("link", "expected"),
    [
        ({"interface": "wg*"}, "vpn"),
        ({"gateway": SERVER_INSIDE}, "vpn"),
        ({"metered": False}, "satellite"),
        ({"interface": "*", "metered": False}, "satellite"),
    ],
)
def test_only_a_link_that_names_a_tunnel_takes_it_from_its_carrier(tmp_path, link, expected):
    route = NetworkRoute("wg0", SERVER_INSIDE, False, (NetworkRoute(SATELLITE, None, True),))
    assert chosen(tmp_path, [route], vpn=link) == (expected, "route")


async def test_a_kernel_tunnel_is_on_the_link_to_its_far_end(
    vessel, vxlan, source, make_node, tmp_path
):
    assert chosen(tmp_path) == ("satellite", "route")
    node = await make_node(Process, upstream={"url": source.url}, **TABLES).start()
    assert (await node.prefetch(priority=80))["status"] == "completed"
    assert await used(node, "satellite") == pytest.approx(vessel.carried(SATELLITE), rel=0.01)
    vessel.ip("link delete vx0")
    vessel.ip(f"link add vx0 up type vxlan id 1 remote {SERVER_ADDRESS} dstport 4789 dev {HARBOUR}")
    vessel.ip("address add 10.8.0.2/24 dev vx0")
    assert chosen(tmp_path) == ("harbour", "route")


async def test_a_job_in_a_tunnel_follows_its_carrier(vessel, tunnel, source, make_node):
    node = await make_node(Process, upstream={"url": source.url}, **TABLES).start()
    job = await node.submit(3, priority=50)
    await node.job_when(job, lambda job: job["tiles_downloaded"] >= 10)
    vessel.leave_by(SATELLITE)
    await node.job_when(job, waiting_for="link")
    view = await node.link()
    assert (view["name"], view["chosen_by"], view["tunnel"]) == ("satellite", "route", "tun0")
    assert "tunnel tun0" in (await node.command("link")).stdout
    assert vessel.carried(SATELLITE) < 2 * source.tile_bytes
    await node.patch(f"/api/v1/jobs/{job}", {"priority": 80})
    assert (await node.finished(job))["status"] == "completed"
    assert is_estimate_of(await used(node, "satellite"), vessel.carried(SATELLITE))
    assert await used(node, "default") == 0


@pytest.fixture
async def start_taker(vessel, tunnel, start_member):
    """Its one peer, behind the tunnel, has zooms 0 to 2."""
    vessel.source.tile_size = 16_000
    with vessel.network.server.entered():
        listen = {"listen": f"{SERVER_INSIDE}:0"}
        peer = await start_member(upstream={"url": vessel.source.url}, server=listen, clock=Clock())
        await peer.prefetch()

    async def start(**tables):
        node = await start_member(upstream=None, clock=Clock(), **tables)
        return await node.restart(upstream={"peers": [peer.url]})

    return start


async def test_a_peer_in_a_tunnel_keeps_its_carriers_rules(vessel, start_taker):
    vessel.leave_by(SATELLITE)
    node = await start_taker(**TABLES)
    job = await node.submit(priority=50)
    await node.job_when(job, waiting_for="link")
    await asyncio.sleep(0.3)
    assert vessel.carried(SATELLITE) == 0
    await node.patch(f"/api/v1/jobs/{job}", {"priority": 80})
    assert (await node.finished(job))["tiles_from_peers"] == 21
    assert is_estimate_of(await used(node, "satellite"), vessel.carried(SATELLITE))


async def test_a_peer_in_a_tunnel_keeps_the_budget_of_the_only_link(vessel, start_taker):
    node = await start_taker(link={"daily_budget": "150kB", "live_reserve": "0%"})
    await node.job_when(await node.submit(), lambda job: job["tiles_from_peers"] >= 6)
    await asyncio.sleep(0.3)
    assert is_estimate_of(await used(node, "default"), vessel.carried(HARBOUR))
    assert vessel.carried(HARBOUR) < 170_000
