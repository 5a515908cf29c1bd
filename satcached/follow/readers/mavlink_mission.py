"""Reads an autopilot's mission, and again when it changes. It gives way to other transfers.

It has no timer: the autopilot's own messages drive it, so a silent autopilot is sent nothing.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import structlog

from satcached.follow.fix import FixReceiver
from satcached.follow.readers import mavlink_frames as mav
from satcached.follow.readers.mavlink_position import VehicleHome, place
from satcached.geo import legs
from satcached.geo.tile import LonLat

log = structlog.get_logger()

MAX_ITEMS = 5000
MAX_LENGTH_M = 20_000_000
RETRY_S = 1.5
TRIES = 8  # of each request
FIRST_PAUSE_S = 10  # after a failure; it doubles, up to REREAD_S
REREAD_S = 300
QUIET_S = 3  # we listen this long before we ask, to hear of a transfer that is under way
OTHERS_QUIET_S = 10  # longer than ArduPilot and PX4 wait for a stalled upload
GAP_S = 10  # after a silence this long, we may have missed a change
REORDERED_MS = 2000  # a boot time that goes back further than this means a reboot

_FLIGHT_PLAN, _ALL_LISTS = 0, 255
_ACCEPTED, _CANCELLED = 0, 15
_REQUESTS = {mav.MISSION_REQUEST_LIST, mav.MISSION_REQUEST, mav.MISSION_REQUEST_INT}
_UPLOAD_STARTS = {mav.MISSION_COUNT, mav.MISSION_WRITE_PARTIAL_LIST}
_TRANSFERS = _REQUESTS | _UPLOAD_STARTS | {mav.MISSION_ITEM, mav.MISSION_ITEM_INT}


class MissionReader:
    """The download of one autopilot's mission."""

    def __init__(
        self,
        receiver: FixReceiver,
        send: Callable[[bytes], None],
        heartbeat: mav.Message,
        home: VehicleHome,
        *,
        own_component: int,
        is_ardupilot: bool,
    ) -> None:
        self._receiver, self._send_frame, self._is_ardupilot = receiver, send, is_ardupilot
        self._autopilot = heartbeat.system, heartbeat.component
        self._us = heartbeat.system, own_component
        self._version, self._sequence = heartbeat.version, itertools.count()
        self._now = self._heard_at = self._due_at = self._quiet_at = self._asked_at = -math.inf
        self._boot_ms = self._failures = 0
        self._summary = (0, 0)  # the count and the id in MISSION_CURRENT; 0 where it is not told
        self._mode, self._is_armed = heartbeat.fields[0], True
        # The download under way.
        self._tries = 0  # 0 while there is none
        self._count: int | None = None
        self._arrived: list[MavlinkItem] = []
        self._may_be_outdated = False
        # The last whole mission, and what the receiver was given.
        self._items: list[MavlinkItem] = []
        self._home = home
        self._given: tuple[list[LonLat], LonLat | None] = [], None

    def take(self, message: mav.Message, now: float) -> None:
        """A message from the autopilot."""
        self._now, self._version = now, message.version
        if now - self._heard_at > GAP_S:
            self._read_anew()
        self._heard_at = now
        kind, fields = message.kind, message.fields
        if kind == mav.GLOBAL_POSITION_INT:
            if fields[0] < self._boot_ms - REORDERED_MS:
                self._read_anew()
            self._boot_ms = fields[0]
        elif kind == mav.MISSION_CURRENT and fields != self._summary:
            self._summary = fields
            self._read_anew()
        elif kind == mav.HEARTBEAT:
            self._take_mode(fields[0], is_armed=bool(fields[3] & mav.ARMED))
        elif kind == mav.MISSION_ACK:
            self._take_ack(fields[:2], *fields[2:])
        elif kind in _TRANSFERS:
            self._take_transfer(message)
        self._ask_if_due()

    def overhear(self, message: mav.Message, now: float) -> None:
        """A message from anyone else."""
        self._now = now
        is_echo = (message.system, message.component) == self._us and message.kind in _REQUESTS
        if message.kind in _TRANSFERS and not is_echo:
            system, component = _target(message)
            if system == self._autopilot[0] and component in (0, self._autopilot[1]):
                if message.kind in _UPLOAD_STARTS:
                    self._cancel()
                self._give_way()

    def _take_mode(self, mode: int, *, is_armed: bool) -> None:
        """A router hides uploads from us. But a new mission is flown only after one of these."""
        has_changed = mode != self._mode or (is_armed and not self._is_armed)
        self._mode, self._is_armed = mode, is_armed
        if has_changed and not self._summary[1]:
            if self._tries:  # it goes on, or frequent changes would let no download end
                self._may_be_outdated = True
            else:
                self._read_anew()

    def _take_ack(self, target: tuple[int, ...], result: int, list_type: int) -> None:
        if list_type not in (_FLIGHT_PLAN, _ALL_LISTS):
            return
        if result == _ACCEPTED:  # an autopilot says this only of an upload or a clearing
            self._read_anew()
        elif target == self._us and self._tries:
            self._fail(f"the autopilot refused, with result {result}")

    def _take_transfer(self, message: mav.Message) -> None:
        if message.kind in _REQUESTS:  # it asks for items, so someone is uploading
            self._give_way()
            if message.fields[-1] == _FLIGHT_PLAN:  # its last ACK may be lost
                self._due_at = self._now
        elif _target(message) != self._us:
            self._give_way()
        elif self._tries and message.fields[-1] == _FLIGHT_PLAN:
            if message.kind == mav.MISSION_COUNT and self._count is None:
                self._count = message.fields[0]
                self._go_on(message.fields[0])
            elif message.kind == mav.MISSION_ITEM_INT and self._count:
                first, second, x, y, index, command, _, _, frame, _ = message.fields
                if index == len(self._arrived):
                    is_placed = command in DESTINATIONS and frame in GLOBAL_FRAMES
                    jump_to = first if second or command == JUMP_TAG else None
                    item = MavlinkItem(command, place(x, y) if is_placed else None, jump_to)
                    self._arrived.append(item)
                    self._go_on(self._count)

    def _go_on(self, count: int) -> None:
        if count > MAX_ITEMS:
            log.warning("the mission is not followed", reason=f"it has over {MAX_ITEMS} items")
            self._send(mav.MISSION_ACK, *self._autopilot, _CANCELLED)
        elif len(self._arrived) < count:
            self._tries = 0
            self._ask()
            return
        else:
            self._send(mav.MISSION_ACK, *self._autopilot, _ACCEPTED)
        self._items, self._failures = self._arrived, 0
        self._due_at = math.inf if self._summary[1] else self._now + REREAD_S
        if self._may_be_outdated:
            self._due_at = self._now + QUIET_S
        self._stop()
        if self._is_ardupilot and self._items:
            self._home.tell(self._items[0].place)
        self.give_route()

    def _ask_if_due(self) -> None:
        if not self._tries:
            if self._now >= max(self._due_at, self._quiet_at):
                self._ask()
        elif self._now - self._asked_at >= RETRY_S:
            if self._tries < TRIES:
                self._ask()
            else:
                self._fail("the autopilot does not answer; it may want signed messages")

    def _ask(self) -> None:
        self._tries, self._asked_at = self._tries + 1, self._now
        if self._count is None:
            self._send(mav.MISSION_REQUEST_LIST, *self._autopilot)
        else:
            self._send(mav.MISSION_REQUEST_INT, len(self._arrived), *self._autopilot)

    def _read_anew(self) -> None:
        self._cancel()
        self._due_at = self._now
        self._quiet_at = max(self._quiet_at, self._now + QUIET_S)

    def _give_way(self) -> None:
        self._stop()
        self._quiet_at = self._now + OTHERS_QUIET_S

    def _fail(self, reason: str) -> None:
        if not self._failures:
            log.warning("the mission cannot be read", reason=reason)
        self._cancel()
        self._due_at = self._now + min(FIRST_PAUSE_S * 2**self._failures, REREAD_S)
        self._failures += 1

    def _cancel(self) -> None:
        """PX4 refuses an upload until it knows that our download is over."""
        if self._count is not None:
            self._send(mav.MISSION_ACK, *self._autopilot, _CANCELLED)
        self._stop()

    def _stop(self) -> None:
        self._tries, self._count, self._arrived = 0, None, []
        self._may_be_outdated = False

    def _send(self, kind: int, *fields: int) -> None:
        message = mav.Message(kind, *self._us, self._version, (*fields, _FLIGHT_PLAN))
        self._send_frame(mav.frame(message, next(self._sequence)))

    def give_route(self) -> None:
        home = self._home.told
        points = flown(self._items, home, is_ardupilot=self._is_ardupilot)
        if sum(itertools.starmap(legs.distance_m, itertools.pairwise(points))) > MAX_LENGTH_M:
            log.warning("the mission is not followed", reason="it is too long")
            points = []
        if (found := (points, home if points else None)) != self._given:
            self._given = found
            self._receiver.take_route(*found)


def _target(message: mav.Message) -> tuple[int, ...]:
    return message.fields[-4:-2] if message.kind == mav.MISSION_ITEM_INT else message.fields[-3:-1]


# As in shapes/missions/mission_items.py. Importing that loads much of what reads files.
DESTINATIONS = {16, 17, 18, 19, 21, 22, 23, 24, 31, 34, 35, 36, 82, 84, 85, 94, 192, 4001}
TAKEOFFS = {22, 24, 84}
RETURN_TO_LAUNCH, DO_JUMP, JUMP_TAG, DO_JUMP_TAG = 20, 177, 600, 601
GLOBAL_FRAMES = {0, 3, 5, 6, 10, 11}
MOST_PASSES = 3  # jumps are no longer taken after this many times the mission's items


class MavlinkItem(NamedTuple):
    command: int
    place: LonLat | None
    jump_to: float | None  # an index, or a tag; for JUMP_TAG, the tag itself


def flown(items: Sequence[MavlinkItem], home: LonLat | None, *, is_ardupilot: bool) -> list[LonLat]:
    """From home on. Each jump is taken once, which covers the leg that closes a loop."""
    tags = {
        item.jump_to: index
        for index, item in reversed(list(enumerate(items)))
        if item.command == JUMP_TAG
    }
    first = int(is_ardupilot)  # its item 0 is home
    points, index, steps, jumped = [home] if home else [], first, 0, set()
    while index < len(items):
        command, place, jump_to = items[index]
        index, steps = index + 1, steps + 1
        if command in (DO_JUMP, DO_JUMP_TAG) and jump_to is not None and index not in jumped:
            jumped.add(index)
            target = jump_to if command == DO_JUMP else tags.get(jump_to, -1)
            if first <= target < len(items) and steps < MOST_PASSES * len(items):
                index = int(target)
        elif command == RETURN_TO_LAUNCH:
            place = home
        elif is_ardupilot and command in TAKEOFFS:  # it takes off from where it is
            place = None
        if place and [place] != points[-1:]:
            points.append(place)
    return [] if points == [home] else points
