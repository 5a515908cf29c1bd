"""Route lookups and events, from the real kernel."""

import asyncio
import socket
import subprocess

import pytest

from bench.namespaces import SERVER_ADDRESS
from satcached.links import routes
from satcached.links.routes import NetworkRoute, RouteWatcher
from tests.support.node import until
from tests.support.vessel import GATEWAYS, HARBOUR, SATELLITE

BY_HARBOUR, BY_SATELLITE = (NetworkRoute(name, gateway, None) for name, gateway in GATEWAYS.items())
lookup = RouteWatcher(wants_metered=False).lookup


@pytest.fixture
async def seen(vessel):
    """The routes to the internet, as they were at each announcement."""
    seen = []
    task = asyncio.create_task(RouteWatcher(False).run(lambda: seen.append(lookup(None))))
    await until(lambda: len(seen) >= 2)
    yield seen
    assert not task.done()
    task.cancel()
    await asyncio.wait([task])


def test_each_kind_of_address_has_its_route_and_no_packet_is_sent(vessel):
    assert lookup(None) == lookup(SERVER_ADDRESS) == [BY_HARBOUR]
    assert lookup(f"::ffff:{SERVER_ADDRESS}") == [BY_HARBOUR]
    assert lookup("203.0.113.9") == [NetworkRoute(SATELLITE, None, None)]
    assert lookup("127.0.0.1") == lookup("192.0.2.2") == [NetworkRoute("lo", None, None)]
    assert lookup("tiles.example") == lookup("") == lookup("fe80::1%none") == []
    assert vessel.carried(HARBOUR) == vessel.carried(SATELLITE) == 0


def test_every_hop_of_a_multipath_route_is_given(vessel):
    vessel.ip("route replace default nexthop via 192.0.2.1 nexthop via 203.0.113.1")
    assert lookup(SERVER_ADDRESS) == [BY_HARBOUR, BY_SATELLITE]
    vessel.ip(f"link set {HARBOUR} down")
    assert lookup(SERVER_ADDRESS) == [BY_SATELLITE]


def test_policy_rules_and_refusing_routes_are_obeyed(vessel):
    vessel.ip("route add default via 203.0.113.1 table 7")
    vessel.ip(f"rule add to {SERVER_ADDRESS} table 7")
    assert (lookup(SERVER_ADDRESS), lookup(None)) == ([BY_SATELLITE], [BY_HARBOUR])
    vessel.ip("route replace blackhole default")
    assert lookup(None) == []


def test_the_internet_is_reached_by_both_ip_versions(vessel):
    if not socket.has_dualstack_ipv6():
        pytest.skip("this kernel has no IPv6")
    vessel.ip("link add six type veth peer other")
    subprocess.run(["sh", "-c", "echo 0 > /proc/sys/net/ipv6/conf/six/disable_ipv6"], check=True)
    for line in ("link set other up", "link set six up", "route add ::/0 via fe80::1 dev six"):
        vessel.ip(line)
    assert lookup(None) == [BY_HARBOUR, NetworkRoute("six", "fe80::1", None)]


@pytest.mark.parametrize(
    ("change", "after"),
    [
        ("route replace default via 203.0.113.1", [BY_SATELLITE]),
        ("route delete default", []),
        ("rule add prohibit", []),
        (f"link set {HARBOUR} down", []),
        (f"address flush dev {HARBOUR}", []),
    ],
)
async def test_a_change_is_announced(vessel, seen, change, after):
    vessel.ip(change)
    await until(lambda: seen[-1] == after, 2)


async def test_changes_are_still_heard_after_events_were_lost(vessel, seen):
    flood = "".join(f"route add blackhole 198.18.{n // 256}.{n % 256}\n" for n in range(20_000))
    subprocess.run(
        vessel.network.node.command("ip", "-batch", "-"), input=flood.encode(), check=True
    )
    for interface, route in ((SATELLITE, BY_SATELLITE), (HARBOUR, BY_HARBOUR)):
        vessel.leave_by(interface)
        await until(lambda route=route: seen[-1] == [route], routes.REOPEN_S / 3)
