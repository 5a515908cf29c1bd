"""Reads NMEA 0183: RMC, or else GGA or GLL with the course and speed of VTG."""

import math
import re

from satcached.base.bounded import BoundedDict
from satcached.base.clock import Clock
from satcached.base.nmea import Sentence, sentences
from satcached.config.position import SourceAddress
from satcached.config.settings import FollowConfig
from satcached.follow.fix import Fix, FixReceiver
from satcached.follow.readers.selection import HOLD_S, MAX_DEVICES, FixSelector
from satcached.follow.readers.transport import Sender, keep_reading
from satcached.follow.tracker import FASTEST_MPS, JUMP_SLACK_M, STALE_S
from satcached.geo import legs
from satcached.geo.tile import LonLat

MPS_PER_KNOT = 1852 / 3600
MAX_SENTENCE_BYTES = 170  # the standard allows 82, but precise receivers write more
MOST_FIELDS = 13
FIELDS_TO_STATUS = 6

# A checksum passes one damaged sentence in 256, so a live one must also look right.
_PLAIN = re.compile(r"\w{2}(?:RMC|GGA|GLL|VTG),[\w,.+ -]{0,160}", re.ASCII)
_TIME = re.compile(r"(\d\d)(\d\d)(\d\d)")
_BETTER = {"RMC": (), "GGA": ("RMC",), "GLL": ("RMC", "GGA")}
_NO_FIX_MODES = ("N", "S")  # none, simulated
_ESTIMATE_MODES = ("E", "M")  # dead reckoning, typed in
_MODE_OF_QUALITY = dict(zip("123456789", "ADPRFEMSD", strict=True))


async def read(
    address: SourceAddress, config: FollowConfig, receiver: FixReceiver, clock: Clock
) -> None:
    selector = FixSelector(receiver, clock)
    await keep_reading(address, lambda send: NmeaSession(selector), receiver, clock)


class NmeaSession:
    """The reader of one connection's sentences, which may come from several devices."""

    def __init__(self, selector: FixSelector) -> None:
        self._selector = selector
        # Serial bridges split sentences over datagrams.
        self._unfinished = BoundedDict[str, bytes](MAX_DEVICES)
        # When each kind of sentence last came; and its own time, if it had no fix.
        self._heard = BoundedDict[tuple[str, str, str], tuple[float, str | None]](MAX_DEVICES)
        # The last position that each talker sent with no checksum, and when.
        self._unchecked = BoundedDict[tuple[str, str], tuple[float, LonLat]](MAX_DEVICES)
        self._vtg = BoundedDict[str, tuple[float, float | None, float | None]](MAX_DEVICES)

    def feed(self, data: bytes, sender: Sender) -> bool:
        host = sender[0] if sender else ""  # some senders use a new port each time
        data, end, has_position = self._unfinished.pop(host, b"") + data, 0, False
        for sentence in sentences(data.decode("latin-1")):
            is_checked = len(sentence.checksum) == 2
            # With no checksum, only what comes next shows that a sentence has ended.
            has_ended = is_checked or data.startswith((b"\r", b"\n", b"$"), sentence.end)
            if has_ended and _PLAIN.fullmatch(sentence.body):
                end = sentence.end
                if not sentence.has_wrong_checksum:
                    has_position |= self._take(host, sentence, is_checked)
        if b"$" in (rest := data[end:][-MAX_SENTENCE_BYTES:]):
            self._unfinished[host] = rest
        return has_position

    def tick(self) -> None:
        """Nothing is ever sent."""

    def _take(self, host: str, sentence: Sentence, is_checked: bool) -> bool:
        talker, kind, now = sentence.talker, sentence.kind, self._selector.now()
        fields = sentence.fields + [""] * MOST_FIELDS
        if kind == "VTG":
            course, speed = _course_and_speed(fields)
            # An empty one may come from a second receiver, which has no fix.
            if (course, speed) != (None, None) and (is_checked or self._unchecked):
                self._vtg[host] = (now, course, speed)
            return False
        time, mode = _time_and_mode(kind, fields)
        for better in _BETTER[kind]:
            at, no_fix_time = self._heard.get((host, talker, better), (-math.inf, None))
            if now - at <= HOLD_S and (no_fix_time is None or _is_one_clock(time, no_fix_time)):
                self._heard[host, talker, kind] = now, None
                return True
        position = None if mode in _NO_FIX_MODES else sentence.position(needs_degrees=True)
        if not is_checked and not self._is_consistent(host, sentence, position, now):
            return mode in _NO_FIX_MODES
        self._heard[host, talker, kind] = now, None if position else time
        fix = None
        if position and kind == "RMC":
            fix = Fix(position, _number(fields[7]), _number(fields[6], MPS_PER_KNOT))
        elif position:
            at, course, speed = self._vtg.get(host, (-math.inf, None, None))
            fix = Fix(position, course, speed) if now - at <= HOLD_S else Fix(position)
        self._selector.offer((host, talker, kind), fix, time, is_estimate=mode in _ESTIMATE_MODES)
        return True

    def _is_consistent(
        self, host: str, sentence: Sentence, position: LonLat | None, now: float
    ) -> bool:
        """With no checksum, a position must be within reach of its talker's one before."""
        at, before = self._unchecked.get((host, sentence.talker), (now, None))
        if position is None:  # a short one may have been cut off
            return before is not None and len(sentence.fields) >= FIELDS_TO_STATUS
        self._unchecked[host, sentence.talker] = now, position
        reach_m = JUMP_SLACK_M + FASTEST_MPS * min(now - at, STALE_S)
        return before is not None and legs.distance_m(before, position) <= reach_m


def _is_one_clock(time: str, other: str) -> bool:
    """False if the times show that two sentences come from two receivers."""
    first, second = _TIME.match(time), _TIME.match(other)
    if not (first and second):
        return not first
    hours, minutes, seconds = (int(first[n]) - int(second[n]) for n in (1, 2, 3))
    return abs(math.remainder(3600 * hours + 60 * minutes + seconds, 86400)) <= HOLD_S


def _time_and_mode(kind: str, fields: list[str]) -> tuple[str, str]:
    if kind == "RMC":
        return fields[0], fields[11] if fields[1] == "A" else "N"
    if kind == "GGA":
        return fields[0], _MODE_OF_QUALITY.get(fields[5].lstrip("0"), "N")
    # The oldest GLL ends after the longitude.
    return fields[4], fields[6] if fields[5] in ("A", "") else "N"


def _course_and_speed(vtg: list[str]) -> tuple[float | None, float | None]:
    if vtg[8] in _NO_FIX_MODES:
        return None, None
    speed = _number(vtg[4], MPS_PER_KNOT)
    return _number(vtg[0]), _number(vtg[6], 1 / 3.6) if speed is None else speed


def _number(field: str, unit: float = 1) -> float | None:
    try:
        value = float(field) * unit
    except ValueError:
        return None
    return value if math.isfinite(value) else None
