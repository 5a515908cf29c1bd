"""Reads gpsd's JSON: a report a line, of which TPV holds the fix."""

import msgspec

from satcached.base.clock import Clock
from satcached.config.position import SourceAddress
from satcached.config.settings import FollowConfig
from satcached.follow.fix import Fix, FixReceiver
from satcached.follow.readers.selection import FixSelector
from satcached.follow.readers.transport import Send, Sender, keep_reading
from satcached.geo.tile import LonLat

WATCH = b'?WATCH={"enable":true,"json":true};\n'
MAX_LINE_BYTES = 4096  # a TPV is far shorter; other reports may be longer, and are not needed
MODE_2D = 2
STATUS_DEAD_RECKONING = 5
STATUS_SIMULATED = 8


class _Report(msgspec.Struct):
    kind: str = msgspec.field(name="class")
    device: str = ""
    mode: int = 0
    status: int | None = None
    time: str | float | None = None
    lat: float | None = None
    lon: float | None = None
    track: float | None = None
    speed: float | None = None

    def fix(self) -> Fix | None:
        if self.mode < MODE_2D or self.status == STATUS_SIMULATED:
            return None
        if self.lat is None or self.lon is None:
            return None
        return Fix(LonLat(self.lon, self.lat), self.track, self.speed)


_decode = msgspec.json.Decoder(_Report).decode


async def read(
    address: SourceAddress, config: FollowConfig, receiver: FixReceiver, clock: Clock
) -> None:
    selector = FixSelector(receiver, clock)
    await keep_reading(address, lambda send: GpsdSession(send, selector), receiver, clock)


class GpsdSession:
    """The reader of one connection to gpsd."""

    def __init__(self, send: Send, selector: FixSelector) -> None:
        self._selector = selector
        self._unfinished = b""
        send(WATCH, None)

    def feed(self, data: bytes, sender: Sender) -> bool:
        *lines, rest = (self._unfinished + data).split(b"\n")
        self._unfinished = rest[:MAX_LINE_BYTES]
        return sum(self._take(line) for line in lines if b'"TPV"' in line) > 0

    def tick(self) -> None:
        """gpsd needs no reminder."""

    def _take(self, line: bytes) -> bool:
        try:
            report = _decode(line[:MAX_LINE_BYTES])
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
            return False
        if report.kind != "TPV":
            return False
        is_estimate = report.status == STATUS_DEAD_RECKONING
        self._selector.offer(report.device, report.fix(), report.time, is_estimate=is_estimate)
        return True
