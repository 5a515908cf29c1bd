"""What a TCP connection has cost in IP bytes, which is what carriers bill."""

import math
import socket
import struct
from typing import NamedTuple

TCP_HEADER = 20
TIMESTAMP_OPTION = 12
SYN_OPTIONS = 20
SEGMENT_BYTES = 1448
FIRST_FLIGHT_BYTES = 10 * SEGMENT_BYTES  # what a server sends before it waits for an ACK

# The fields of Linux's `struct tcp_info` that TcpCounters names. It only ever grows at its end.
_TCP_INFO = struct.Struct("=B4xB14xI44xI24xI20xQQII56xQ24xI")
_WITH_SEGMENTS = 144  # its length from Linux 4.2
_ESTABLISHED, _CLOSE_WAIT = 1, 8
_HAS_TIMESTAMPS = 1
_SO_MEMINFO, _DROPS = 55, struct.Struct("=32xI")


class TcpCounters(NamedTuple):
    """What the kernel has counted on one connection."""

    state: int = 0
    options: int = 0
    segment_bytes: int = 0  # of the larger ones that came lately
    round_trip_us: int = 0
    bytes_per_round_trip: int = 0
    bytes_acked: int = 0
    bytes_received: int = 0
    segments_out: int = 0
    segments_in: int = 0
    bytes_sent: int = 0  # with what was sent again; 0 before Linux 4.19
    receive_window: int = -1  # -1 before Linux 6.2

    @property
    def is_established(self) -> bool:
        return self.state == _ESTABLISHED

    @property
    def needs_reset(self) -> bool:
        return self.state in (_ESTABLISHED, _CLOSE_WAIT)

    def header_bytes(self, ip_header: int) -> int:
        return ip_header + TCP_HEADER + TIMESTAMP_OPTION * (self.options & _HAS_TIMESTAMPS)

    def ip_bytes(self, ip_header: int) -> int:
        syn = ip_header + TCP_HEADER + SYN_OPTIONS
        if not self.bytes_acked:  # never connected: SYNs, and perhaps a refusal
            return self.segments_out * syn + self.segments_in * (ip_header + TCP_HEADER)
        # The kernel counts the SYN as one acknowledged byte.
        data = max(self.bytes_sent, self.bytes_acked - 1) + self.bytes_received
        others = self.segments_out + self.segments_in - 2
        return data + 2 * syn + others * self.header_bytes(ip_header)

    def bytes_under_way(self, unsent: float, ip_header: int) -> int:
        """Estimates what still arrives of `unsent` bytes after a reset, and the resets it draws."""
        window = math.inf if self.receive_window < 0 else self.receive_window
        # A sender at most doubles its pace in each round trip.
        flight = min(FIRST_FLIGHT_BYTES + self.bytes_received, 2 * self.bytes_per_round_trip)
        size = int(max(0, min(unsent, window, flight)))
        headers = self.header_bytes(ip_header) + ip_header + TCP_HEADER
        return size + math.ceil(size / SEGMENT_BYTES) * headers


def read(sock: socket.socket) -> TcpCounters | None:
    """None where the system keeps no such counters."""
    try:
        raw = sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
    except (AttributeError, OSError):
        return None
    if len(raw) < _WITH_SEGMENTS:
        return None
    counters = TcpCounters._make(_TCP_INFO.unpack(raw.ljust(_TCP_INFO.size, b"\0")))
    if counters.needs_reset and not counters.segments_out:  # gVisor leaves them at 0
        return None
    return counters if len(raw) == _TCP_INFO.size else counters._replace(receive_window=-1)


def discarded_segments(sock: socket.socket) -> int:
    """Mostly data that came twice. `bytes_received` leaves it out, but the carrier does not."""
    try:
        return int(_DROPS.unpack(sock.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _DROPS.size))[0])
    except (OSError, struct.error):
        return 0


def estimate(size: int, ip_header: int) -> int:
    """IP bytes for `size` bytes of data, in full segments with an ACK for every second one."""
    segments = math.ceil(size / SEGMENT_BYTES)
    return size + (segments + math.ceil(segments / 2)) * (ip_header + TCP_HEADER + TIMESTAMP_OPTION)
