"""Asks the kernel about its routes and tunnels. No packet leaves the machine.

It speaks rtnetlink, because the hardened unit hides /proc/net. The few messages are written out
here: pyroute2 would cost more memory than all of `links`.
"""

import contextlib
import ipaddress
import socket
import struct
from collections.abc import Iterator
from typing import NamedTuple

ERRORS = (OSError, ValueError, struct.error)  # what any function here may raise
MAX_ROUTES = 4096

# From linux/netlink.h, rtnetlink.h, if_link.h and if_tunnel.h.
HEADER = struct.Struct("=IHHII")  # nlmsghdr: length, type, flags, sequence, port
ROUTE = struct.Struct("=8BI")  # rtmsg: family, prefix length, 2 more, table, protocol, scope, type
INTERFACE = struct.Struct("=2xHi8x")  # ifinfomsg: hardware type, index
ATTRIBUTE = struct.Struct("=HH")  # rtattr: length, type
HOP = struct.Struct("=HBBi")  # rtnexthop: length, flags, weight, interface
NLM_F_REQUEST, NLM_F_DUMP, NLA_TYPE_MASK = 1, 0x300, 0x3FFF
RTM_NEWLINK, RTM_GETLINK, RTM_NEWROUTE, RTM_GETROUTE = 16, 18, 24, 26
RTM_F_FIB_MATCH = 0x2000  # the whole route, not just the hop that one packet would take
RTA_DST, RTA_OIF, RTA_GATEWAY, RTA_PRIORITY, RTA_MULTIPATH, RTA_TABLE = 1, 4, 5, 6, 9, 15
RTA_VIA = 18
RTN_UNICAST, RTN_LOCAL = 1, 2
RTNH_F_DEAD = 1
AUTOMATIC = (2, 9, 16)  # RTPROT_*: made by the kernel, by a router's advertisement, by DHCP
IFLA_LINKINFO, IFLA_INFO_KIND, IFLA_INFO_DATA = 18, 1, 2
ARPHRD_ETHER, ETHERNET_BYTES = 1, 14
IPV6_EXTRA_BYTES = 20
# Enough for WireGuard over IPv6, and so for Tailscale. OpenVPN over UDP needs less.
ENCRYPTED_BYTES = 80


class TunnelKind(NamedTuple):
    """What a kind of tunnel adds to each packet over IPv4, and which attributes describe it."""

    header_bytes: int
    remote: tuple[int, ...] = ()  # the address of its far end
    bound_to: int = 0  # the interface that it must use


TUNNEL_KINDS = {
    **dict.fromkeys(
        ("tun", "wireguard", "amneziawg", "ovpn", "ovpn-dco", "xfrm", "vti", "vti6"),
        TunnelKind(ENCRYPTED_BYTES),
    ),
    **dict.fromkeys(("gre", "gretap", "ip6gre", "ip6gretap"), TunnelKind(28, (7,), 1)),
    **dict.fromkeys(("ipip", "sit", "ip6tnl"), TunnelKind(20, (3,), 1)),
    "vxlan": TunnelKind(36, (2, 16), 3),
    "geneve": TunnelKind(36, (2, 7)),
}


class Hop(NamedTuple):
    interface: str
    gateway: str | None


class Tunnel(NamedTuple):
    header_bytes: int  # an estimate, for each packet
    remote: str | None  # None if only a program, or a user with privileges, knows it


class TableRoute(NamedTuple):
    """One entry of a routing table."""

    table: int
    destination: ipaddress.IPv4Network | ipaddress.IPv6Network
    metric: int
    is_automatic: bool
    hops: list[Hop]


def open_socket() -> socket.socket:
    if not hasattr(socket, "AF_NETLINK"):
        raise OSError("only Linux is supported")
    kind = socket.SOCK_RAW | socket.SOCK_NONBLOCK
    return socket.socket(socket.AF_NETLINK, kind, socket.NETLINK_ROUTE)


def hops_to(address: str) -> list[Hop]:
    """Each hop by which an IP address may be reached. After a `%`, it may name an interface."""
    host, _, zone = address.partition("%")
    ip = ipaddress.ip_address(host)
    ip = getattr(ip, "ipv4_mapped", None) or ip
    family = socket.AF_INET if ip.version == 4 else socket.AF_INET6
    body = ROUTE.pack(family, ip.max_prefixlen, 0, 0, 0, 0, 0, 0, RTM_F_FIB_MATCH)
    body += _attribute(RTA_DST, ip.packed)
    if zone:
        index = int(zone) if zone.isdigit() else socket.if_nametoindex(zone)
        body += _attribute(RTA_OIF, struct.pack("=i", index))
    return [hop for route in _ask(RTM_GETROUTE, body, RTM_NEWROUTE) for hop in _hops(route)]


def all_routes() -> Iterator[TableRoute]:
    """Those of every table that lead to an interface."""
    for family, any_address in ((socket.AF_INET, bytes(4)), (socket.AF_INET6, bytes(16))):
        for route in _ask(RTM_GETROUTE, ROUTE.pack(family, *[0] * 8), RTM_NEWROUTE, NLM_F_DUMP):
            its_family, length, _, _, _, protocol, _, kind, flags = ROUTE.unpack_from(route)
            if (its_family, kind) == (family, RTN_UNICAST) and not flags & RTNH_F_DEAD:
                found = _attributes(route[ROUTE.size :])
                yield TableRoute(
                    _number(found, RTA_TABLE),
                    ipaddress.ip_network((found.get(RTA_DST, any_address), length)),
                    _number(found, RTA_PRIORITY),
                    protocol in AUTOMATIC,
                    _hops(route),
                )


def tunnel_of(interface: str) -> Tunnel | None:
    """None for any other kind of interface."""
    request = INTERFACE.pack(0, socket.if_nametoindex(interface))
    [answer] = _ask(RTM_GETLINK, request, RTM_NEWLINK)
    info = _attributes(_attributes(answer[INTERFACE.size :]).get(IFLA_LINKINFO, b""))
    if (kind := TUNNEL_KINDS.get(info.get(IFLA_INFO_KIND, b"").rstrip(b"\0").decode())) is None:
        return None
    size = kind.header_bytes + ETHERNET_BYTES * (INTERFACE.unpack_from(answer)[0] == ARPHRD_ETHER)
    settings = _attributes(info.get(IFLA_INFO_DATA, b"")) if kind.remote else {}
    for remote in (ipaddress.ip_address(settings[key]) for key in kind.remote if key in settings):
        size += IPV6_EXTRA_BYTES * (remote.version == 6)
        if not remote.is_unspecified:
            index = _number(settings, kind.bound_to)
            return Tunnel(size, f"{remote}%{index}" if index else str(remote))
    return Tunnel(size, None)


def tunnel_header_bytes(address: str) -> int:
    """What a tunnel adds to each packet for this address. It is 0 if none can be seen."""
    with contextlib.suppress(*ERRORS):
        tunnels = (tunnel_of(hop.interface) for hop in hops_to(address))
        return max((tunnel.header_bytes for tunnel in tunnels if tunnel), default=0)
    return 0


def _ask(request: int, body: bytes, answer: int, flags: int = 0) -> list[bytes]:
    """The messages of the type `answer`, up to the first that is an error or ends a dump."""
    messages: list[bytes] = []
    with open_socket() as kernel:
        head = HEADER.pack(HEADER.size + len(body), request, NLM_F_REQUEST | flags, 1, 0)
        kernel.send(head + body)
        while len(messages) <= MAX_ROUTES:
            # The kernel has each part ready before the call that asks for it returns.
            for (kind, *_), message in _records(kernel.recv(32768), HEADER):
                if kind != answer:
                    return messages
                messages.append(message)
            if not flags:
                return messages
    raise ValueError("there are too many routes")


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
    return {kind & NLA_TYPE_MASK: value for (kind,), value in _records(data, ATTRIBUTE)}


def _number(found: dict[int, bytes], key: int) -> int:
    return int(struct.unpack("=I", found.get(key, bytes(4)))[0])


def _hops(route: bytes) -> list[Hop]:
    kind = ROUTE.unpack_from(route)[7]
    if kind == RTN_LOCAL:
        return [Hop("lo", None)]  # the kernel names the interface that has the address
    found = _attributes(route[ROUTE.size :])
    if kind == RTN_UNICAST and RTA_MULTIPATH in found:
        return [
            Hop(socket.if_indextoname(index), _gateway(_attributes(rest)))
            for (flags, _, index), rest in _records(found[RTA_MULTIPATH], HOP)
            if not flags & RTNH_F_DEAD
        ]
    if kind == RTN_UNICAST and RTA_OIF in found:
        return [Hop(socket.if_indextoname(_number(found, RTA_OIF)), _gateway(found))]
    return []


def _gateway(found: dict[int, bytes]) -> str | None:
    # RTA_VIA is a gateway of the other IP version. Its first two bytes name the version.
    packed = found.get(RTA_GATEWAY) or found.get(RTA_VIA, b"")[2:]
    return str(ipaddress.ip_address(packed)) if packed else None
