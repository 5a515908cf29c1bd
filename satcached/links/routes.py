"""Finds how an address is reached and what carries a tunnel, and hears when that may change."""

import asyncio
import contextlib
import errno
import functools
import math
import socket
import time
from collections.abc import Callable, Iterable
from ipaddress import ip_network
from typing import NamedTuple

import structlog

from satcached.base import netlink
from satcached.base.netlink import Hop, TableRoute

log = structlog.get_logger()

# Addresses kept for documentation. They have no route of their own, so they take the default one.
INTERNET = ("203.0.113.251", "2001:db8:ffff:ffff::1")
LOCAL_NETWORKS = [
    ip_network(text)
    for text in ("10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "169.254.0.0/16", "fc00::/7")
]
SETTLE_S = 0.2
REOPEN_S = 30.0
# RTNLGRP_*: interfaces; IPv4 addresses, routes and rules; the same in IPv6; next hops.
GROUPS = (1, 5, 7, 8, 9, 11, 19, 32)


class NetworkRoute(NamedTuple):
    """One way by which an address is reached."""

    interface: str
    gateway: str | None
    metered: bool | None  # None: not known
    # Only for a tunnel: the routes that may carry it. It is empty if none could be found.
    carriers: "tuple[NetworkRoute, ...] | None" = None

    @property
    def hops(self) -> list[tuple[str, str | None]]:
        """Its own interface and gateway, and those of its carriers."""
        return [(each.interface, each.gateway) for each in (self, *(self.carriers or ()))]


class RouteWatcher:
    """Looks up the kernel's routes, and tells when they may have changed."""

    def __init__(self, wants_metered: bool) -> None:
        self._wants_metered = wants_metered
        self._metered: dict[str, bool] = {}  # by interface
        self._ways_out: list[Hop] = []  # kept for SETTLE_S, since the tables may be long
        self._ways_out_at = -math.inf

    def lookup(self, address: str | None) -> list[NetworkRoute]:
        """Each hop by which an IP address may be reached; for None, the internet at large.

        The list is empty if there is no route, or if the kernel does not say.
        """
        routes = []
        for target in INTERNET if address is None else (address,):
            with contextlib.suppress(*netlink.ERRORS):
                routes += [self._route(hop) for hop in netlink.hops_to(target)]
        return list(dict.fromkeys(routes))

    def _route(self, hop: Hop) -> NetworkRoute:
        route = NetworkRoute(*hop, self._metered.get(hop.interface))
        if (tunnel := netlink.tunnel_of(hop.interface)) is None:
            return route
        hops = netlink.hops_to(tunnel.remote) if tunnel.remote else []
        if not hops or any(netlink.tunnel_of(each.interface) for each in hops):
            if time.monotonic() - self._ways_out_at >= SETTLE_S:
                self._ways_out, self._ways_out_at = _find_ways_out(), time.monotonic()
            hops = self._ways_out
        carriers = (NetworkRoute(*each, self._metered.get(each.interface)) for each in hops)
        return route._replace(carriers=tuple(carriers))

    async def run(self, on_change: Callable[[], None]) -> None:
        """Calls `on_change` whenever a lookup may have a new result. It never returns."""

        def look_again() -> None:
            self._ways_out_at = -math.inf
            on_change()

        if not self._wants_metered:
            return await _watch_kernel(look_again)
        from satcached.links.network_manager import watch_metered

        def take_flags(flags: dict[str, bool]) -> None:
            if flags != self._metered:
                self._metered = flags
                on_change()

        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(watch_metered(take_flags))
            return await _watch_kernel(look_again)


def _find_ways_out() -> list[Hop]:
    """The hops that may carry a tunnel whose far end is not known. Empty if that cannot be told."""
    try:
        return _best_hops(filter(_may_lead_to_vpn_server, netlink.all_routes()))
    except netlink.ERRORS:
        return []


def _may_lead_to_vpn_server(route: TableRoute) -> bool:
    """A default route may. So may an added one: OpenVPN ties its server to a link with one."""
    target = route.destination
    if target.prefixlen == 0:
        return True
    if route.is_automatic or target.is_multicast or target.is_link_local:
        return False
    is_local = any(target.network_address in network for network in LOCAL_NETWORKS)
    return not is_local or (target.num_addresses == 1 and any(hop.gateway for hop in route.hops))


def _best_hops(routes: Iterable[TableRoute]) -> list[Hop]:
    """For each table and destination, those of the lowest metric that are not tunnels."""
    tunnel_of = functools.cache(netlink.tunnel_of)
    best: dict[object, int] = {}
    found: list[Hop] = []
    for route in sorted(routes, key=lambda route: route.metric):
        hops = [hop for hop in route.hops if hop.interface != "lo" and not tunnel_of(hop.interface)]
        if hops and best.setdefault((route.table, route.destination), route.metric) == route.metric:
            found += hops
    return list(dict.fromkeys(found))


async def _watch_kernel(on_change: Callable[[], None]) -> None:
    has_warned = False
    while True:
        try:
            with netlink.open_socket() as events:
                events.bind((0, sum(1 << (group - 1) for group in GROUPS)))
                await _report_events(events, on_change)
        except OSError as error:
            if not has_warned:
                log.warning(
                    "cannot watch the routes",
                    reason=str(error),
                    advice="under systemd, RestrictAddressFamilies must have AF_NETLINK",
                )
            has_warned = True
        await asyncio.sleep(REOPEN_S)


async def _report_events(events: socket.socket, on_change: Callable[[], None]) -> None:
    loop = asyncio.get_running_loop()
    while True:
        on_change()  # the first call covers what changed before the socket was open
        # The kernel announces a removal before it has finished it, so look once more.
        # The pause also limits the work in a storm of events.
        await asyncio.sleep(SETTLE_S)
        if _discard_events(events):
            continue
        on_change()
        readable = asyncio.Event()
        loop.add_reader(events.fileno(), readable.set)
        try:
            await readable.wait()
        finally:
            loop.remove_reader(events.fileno())
        _discard_events(events)


def _discard_events(events: socket.socket) -> bool:
    """Says whether there were any. What they say is not needed: routes are looked up afresh."""
    for count in range(1000):
        try:
            events.recv(1)
        except BlockingIOError:
            return count > 0
        except OSError as error:
            if error.errno != errno.ENOBUFS:  # which only means that some events were lost
                raise
    return True
