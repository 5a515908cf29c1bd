"""The sign-in link for a phone: an address that it can reach, and the link as a QR code."""

import contextlib
import fcntl
import io
import ipaddress
import socket
import struct
from urllib.parse import urlsplit

import click
import segno

# From linux/sockios.h and linux/if.h. Both answers start after the interface's 16-byte name.
SIOCGIFFLAGS, SIOCGIFADDR = 0x8913, 0x8915
IFF_LOOPBACK, IFF_RUNNING = 0x8, 0x40
CONTAINER_INTERFACES = ("docker", "br-", "veth", "virbr", "cni", "podman", "lxc")


def is_only_local(url: str) -> bool:
    host = urlsplit(url if "//" in url else f"//{url}").hostname or ""
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return host.rstrip(".").rpartition(".")[2] == "localhost"
    return address.is_loopback or address.is_unspecified


def own_addresses() -> list[tuple[str, str]]:
    """Each running interface's name and IPv4 address, Wi-Fi first. Nothing is sent."""
    found = []
    with contextlib.suppress(OSError), socket.socket(type=socket.SOCK_DGRAM) as sock:
        for _, name in socket.if_nameindex():
            request = struct.pack("40s", name.encode())
            with contextlib.suppress(OSError):  # it has no address
                (flags,) = struct.unpack_from("H", fcntl.ioctl(sock, SIOCGIFFLAGS, request), 16)
                address = socket.inet_ntoa(fcntl.ioctl(sock, SIOCGIFADDR, request)[20:24])
                is_usable = flags & (IFF_RUNNING | IFF_LOOPBACK) == IFF_RUNNING
                if is_usable and not name.startswith(CONTAINER_INTERFACES):
                    found.append((name, address))
    return sorted(found, key=lambda each: not each[0].startswith(("wl", "ap", "uap")))


def qr_code(link: str) -> str:
    """The colours are set, since on a light terminal the code would be inverted."""
    text = io.StringIO()
    segno.make_qr(link).terminal(text, compact=True)
    lines = text.getvalue().splitlines()
    return "\n".join(click.style(line, fg="bright_white", bg="black") for line in lines)
