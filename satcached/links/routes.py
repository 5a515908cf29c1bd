"""Asks the kernel how an address is reached, and hears when that may have changed.

It speaks rtnetlink, because the hardened unit hides /proc/net. No packet leaves the machine.
The three messages are written out here: pyroute2 would cost more memory than all of `links`.
"""

import asyncio
import contextlib
import errno
import ipaddress
import socket
import struct
from collections.abc import Callable, Iterator
from typing import NamedTuple

import structlog

log = structlog.get_logger()

# Addresses kept for documentation. They have no route of their own, so they take the default one.
INTERNET = ("203.0.113.251", "2001:db8:ffff:ffff::1")
SETTLE_S = 0.2
REOPEN_S = 30.0

# From linux/netlink.h and linux/rtnetlink.h.
HEADER = struct.Struct("=IHHII")  # nlmsghdr: length, type, flags, sequence, port
ROUTE = struct.Struct("=8BI")  # rtmsg: family, prefix length, five more, type, flags
ATTRIBUTE = struct.Struct("=HH")  # rtattr: length, type
HOP = struct.Struct("=HBBi")  # rtnexthop: length, flags, weight, interface
NLM_F_REQUEST = 1
RTM_NEWROUTE, RTM_GETROUTE = 24, 26
RTM_F_FIB_MATCH = 0x2000  # the whole route, not just the hop that one packet would take
RTA_DST, RTA_OIF, RTA_GATEWAY, RTA_MULTIPATH, RTA_VIA = 1, 4, 5, 9, 18
RTN_UNICAST, RTN_LOCAL = 1, 2
RTNH_F_DEAD = 1
# RTNLGRP_*: interfaces; IPv4 addresses, routes and rules; the same in IPv6; next hops.
GROUPS = (1, 5, 7, 8, 9, 11, 19, 32)


class NetworkRoute(NamedTuple):
    interface: str
    gateway: str | None
    metered: bool | None  # None: not known


class RouteWatcher:
    """Looks up the kernel's routes, and tells when they may have changed."""

    def __init__(self, wants_metered: bool) -> None:
        self._wants_metered = wants_metered
        self._metered: dict[str, bool] = {}  # by interface

    def lookup(self, address: str | None) -> list[NetworkRoute]:
        """Each hop by which an IP address may be reached; for None, the internet at large.

        The list is empty if there is no route, or if the kernel does not say.
        """
        routes = []
        for target in INTERNET if address is None else (address,):
            with contextlib.suppress(OSError, ValueError, struct.error):
                routes += [
                    NetworkRoute(interface, gateway, self._metered.get(interface))
                    for interface, gateway in _hops(_ask_kernel(target))
                ]
        return list(dict.fromkeys(routes))

    async def run(self, on_change: Callable[[], None]) -> None:
        """Calls `on_change` whenever a lookup may have a new result. It never returns."""
        if not self._wants_metered:
            return await _watch_kernel(on_change)
        from satcached.links.network_manager import watch_metered

        def take_flags(flags: dict[str, bool]) -> None:
            if flags != self._metered:
                self._metered = flags
                on_change()

        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(watch_metered(take_flags))
            return await _watch_kernel(on_change)


def _open_netlink() -> socket.socket:
    if not hasattr(socket, "AF_NETLINK"):
        raise OSError("only Linux is supported")
    kind = socket.SOCK_RAW | socket.SOCK_NONBLOCK
    return socket.socket(socket.AF_NETLINK, kind, socket.NETLINK_ROUTE)


def _ask_kernel(address: str) -> bytes:
    host, _, zone = address.partition("%")
    ip = ipaddress.ip_address(host)
    ip = getattr(ip, "ipv4_mapped", None) or ip
    family = socket.AF_INET if ip.version == 4 else socket.AF_INET6
    body = ROUTE.pack(family, ip.max_prefixlen, 0, 0, 0, 0, 0, 0, RTM_F_FIB_MATCH)
    body += _attribute(RTA_DST, ip.packed)
    if zone:
        index = int(zone) if zone.isdigit() else socket.if_nametoindex(zone)
        body += _attribute(RTA_OIF, struct.pack("=i", index))
    with _open_netlink() as kernel:
        kernel.send(HEADER.pack(HEADER.size + len(body), RTM_GETROUTE, NLM_F_REQUEST, 1, 0) + body)
        return kernel.recv(32768)  # the kernel answers before send() returns


def _attribute(kind: int, value: bytes) -> bytes:
    return ATTRIBUTE.pack(ATTRIBUTE.size + len(value), kind) + value


def _records(data: bytes, head: struct.Struct) -> Iterator[tuple[list[int], bytes]]:
    """Splits records that start with their length, into the rest of the head and the content."""
    while len(data) >= head.size:
        length, *fields = head.unpack_from(data)
        if length < head.size:
            raise ValueError("a netlink record is too short")
        yield fields, data[head.size : length]
        data = data[(length + 3) & ~3 :]


def _attributes(data: bytes) -> dict[int, bytes]:
    return {kind: value for (kind,), value in _records(data, ATTRIBUTE)}


def _hops(answer: bytes) -> list[tuple[str, str | None]]:
    """The interface and gateway of each hop in the kernel's answer."""
    if HEADER.unpack_from(answer)[1] != RTM_NEWROUTE:
        return []
    kind = ROUTE.unpack_from(answer, HEADER.size)[7]
    if kind == RTN_LOCAL:
        return [("lo", None)]  # the kernel names the interface that has the address
    found = _attributes(answer[HEADER.size + ROUTE.size :])
    if kind == RTN_UNICAST and RTA_MULTIPATH in found:
        return [
            (socket.if_indextoname(index), _gateway(_attributes(rest)))
            for (flags, _, index), rest in _records(found[RTA_MULTIPATH], HOP)
            if not flags & RTNH_F_DEAD
        ]
    if kind == RTN_UNICAST and RTA_OIF in found:
        return [(socket.if_indextoname(*struct.unpack("=i", found[RTA_OIF])), _gateway(found))]
    return []


def _gateway(found: dict[int, bytes]) -> str | None:
    # RTA_VIA is a gateway of the other IP version. Its first two bytes name the version.
    packed = found.get(RTA_GATEWAY) or found.get(RTA_VIA, b"")[2:]
    return str(ipaddress.ip_address(packed)) if packed else None


async def _watch_kernel(on_change: Callable[[], None]) -> None:
    has_warned = False
    while True:
        try:
            with _open_netlink() as events:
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
