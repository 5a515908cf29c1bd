"""A tunnel in user space, built as OpenVPN and Tailscale are: tun devices, joined by UDP."""

import contextlib
import fcntl
import os
import select
import socket
import struct
import threading
from collections.abc import Iterator

from bench.namespaces import SERVER_ADDRESS, Namespace, Network

INTERFACE = "tun0"
NODE_INSIDE, SERVER_INSIDE = "10.8.0.2", "10.8.0.1"
PORT = 1194
HEADER = bytes(32)  # as long as WireGuard's header and tag
TUNSETIFF, IFF_TUN, IFF_NO_PI = 0x400454CA, 0x1, 0x1000


def is_possible() -> bool:
    return os.access("/dev/net/tun", os.R_OK | os.W_OK)


@contextlib.contextmanager
def tunnel(net: Network) -> Iterator[None]:
    """Joins the node to the server. The server answers to wherever the node last sent from."""
    with (
        _end(net.node, NODE_INSIDE, (SERVER_ADDRESS, PORT)),
        _end(net.server, SERVER_INSIDE, None),
    ):
        yield


@contextlib.contextmanager
def _end(side: Namespace, address: str, far_end: tuple[str, int] | None) -> Iterator[None]:
    done = threading.Event()

    def carry() -> None:
        other = far_end
        while not done.is_set():
            ready = select.select([device, outside], [], [], 0.05)[0]
            with contextlib.suppress(OSError):  # with no route, the packet is lost
                if outside in ready:
                    packet, other = outside.recvfrom(2000)
                    os.write(device, packet[len(HEADER) :])
                if device in ready and (packet := os.read(device, 2000)) and other:
                    outside.sendto(HEADER + packet, other)

    with contextlib.ExitStack() as stack:
        with side.entered():
            device = os.open("/dev/net/tun", os.O_RDWR)
            stack.callback(os.close, device)
            outside = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        flags = IFF_TUN | IFF_NO_PI
        fcntl.ioctl(device, TUNSETIFF, struct.pack("16sH22x", INTERFACE.encode(), flags))
        outside.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4_000_000)
        outside.bind(("0.0.0.0", PORT))
        side.run(f"link set {INTERFACE} mtu 1420 up")
        side.run(f"address add {address}/24 dev {INTERFACE}")
        thread = threading.Thread(target=carry)
        thread.start()
        stack.callback(thread.join)
        stack.callback(done.set)
        yield
