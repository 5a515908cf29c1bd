"""MAVLink 1 and 2 frames: finding the few messages that we need in a stream, and making ours."""

import binascii
import re
import struct
from typing import Any, NamedTuple

HEARTBEAT = 0
GPS_RAW_INT = 24
GLOBAL_POSITION_INT = 33
MISSION_WRITE_PARTIAL_LIST = 38
MISSION_ITEM = 39
MISSION_REQUEST = 40
MISSION_CURRENT = 42
MISSION_REQUEST_LIST = 43
MISSION_COUNT = 44
MISSION_ACK = 47
MISSION_REQUEST_INT = 51
MISSION_ITEM_INT = 73
EKF_STATUS_REPORT = 193
ESTIMATOR_STATUS = 230
HOME_POSITION = 242

ARMED = 128  # of a heartbeat's flags

# Each message's extra checksum byte, and the layout of the fields that we use. A mission
# transfer's messages all end with the target system, the target component and the list's type.
_MESSAGES = {
    kind: (bytes([extra]), struct.Struct(layout))
    for kind, extra, layout in [
        (HEARTBEAT, 50, "<IBBB"),  # flight mode, vehicle type, autopilot, flags
        (GPS_RAW_INT, 24, "<8xii8xHHB"),  # lat, lon, speed, course, fix type
        (GLOBAL_POSITION_INT, 104, "<Iii8xhh"),  # time since boot, lat, lon, north, east
        (EKF_STATUS_REPORT, 71, "<20xH"),  # flags
        (ESTIMATOR_STATUS, 163, "<40xH"),  # flags
        (HOME_POSITION, 104, "<ii"),  # lat, lon
        (MISSION_CURRENT, 28, "<2xH2xI"),  # count, mission id
        (MISSION_WRITE_PARTIAL_LIST, 9, "<4xBBB"),
        (MISSION_ITEM, 254, "<32xBB3xB"),
        (MISSION_REQUEST, 230, "<2xBBB"),
        (MISSION_REQUEST_LIST, 132, "<BBB"),
        (MISSION_COUNT, 221, "<HBBB"),  # count
        (MISSION_ACK, 153, "<BBBB"),  # the result comes between the target and the list's type
        (MISSION_REQUEST_INT, 196, "<HBBB"),  # index
        (MISSION_ITEM_INT, 38, "<ff8xii4xHHBBB2xB"),  # two parameters, x, y, index, command; frame
    ]
}
_V1, _V2 = 0xFE, 0xFD
_START = re.compile(b"[\xfd\xfe]")
_SHORTEST_FRAME = 8
_LONGEST_LIKELY_PAYLOAD = 100  # ours have 60 at most; waiting for more would delay true frames
_SIGNED, _SIGNATURE_BYTES = 1, 13
_MIRRORED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


class Message(NamedTuple):
    """One decoded MAVLink message."""

    kind: int
    system: int
    component: int
    version: int
    fields: tuple[Any, ...]


class FrameReader:
    """A parser of one sender's bytes. Between calls it holds less than a frame, of 280 bytes."""

    def __init__(self) -> None:
        self.held = b""
        self._is_in_step = True

    def feed(self, chunk: bytes) -> list[Message]:
        data, at, messages = self.held + chunk, 0, []
        while at + _SHORTEST_FRAME <= len(data):
            if data[at] not in (_V1, _V2):
                found = _START.search(data, at)
                at, self._is_in_step = found.start() if found else len(data), False
                continue
            is_v2 = data[at] == _V2
            body = at + (10 if is_v2 else 6)
            if body > len(data):
                break
            flags = data[at + 2] if is_v2 else 0
            kind = int.from_bytes(data[at + 7 : body], "little") if is_v2 else data[at + 5]
            body_end = body + data[at + 1]
            end = body_end + 2 + (_SIGNATURE_BYTES if flags else 0)
            known = _MESSAGES.get(kind)
            is_likely = self._is_in_step or (known and data[at + 1] <= _LONGEST_LIKELY_PAYLOAD)
            if flags > _SIGNED or not is_likely:
                self._is_in_step = False
            elif end > len(data):
                break
            elif known:
                extra, layout = known
                checksum = _checksum(data[at + 1 : body_end] + extra)
                self._is_in_step = checksum == data[body_end : body_end + 2]
                if self._is_in_step:
                    # MAVLink 2 leaves out trailing zeros, and older senders lack the newer fields.
                    fields = layout.unpack_from(data[body:body_end].ljust(layout.size, b"\0"))
                    source = at + (5 if is_v2 else 3)
                    messages.append(
                        Message(kind, data[source], data[source + 1], 1 + is_v2, fields)
                    )
            else:
                # We cannot check this one, so its length is believed only if a frame follows.
                self._is_in_step = end == len(data) or data[end] in (_V1, _V2)
            at = end if self._is_in_step else at + 1
        self.held = data[at:]
        return messages


def frame(message: Message, sequence: int) -> bytes:
    """For messages whose last field is the list's type, which MAVLink 1 does not have."""
    kind, system, component, version, fields = message
    extra, layout = _MESSAGES[kind]
    payload, source = layout.pack(*fields), (sequence % 256, system, component)
    if version == 1:
        payload = payload[:-1]
        header = bytes([_V1, len(payload), *source, kind])
    else:
        payload = payload.rstrip(b"\0") or b"\0"
        header = bytes([_V2, len(payload), 0, 0, *source, kind, 0, 0])
    return header + payload + _checksum(header[1:] + payload + extra)


def _checksum(data: bytes) -> bytes:
    """CRC-16/MCRF4XX. The standard library has it in C, but with the bits in the other order."""
    return binascii.crc_hqx(data.translate(_MIRRORED), 0xFFFF).to_bytes(2).translate(_MIRRORED)
