"""MAVLink: picks one autopilot from all who talk on the wire, and stays with it."""

import math

from satcached.base.bounded import BoundedDict
from satcached.base.clock import Clock
from satcached.config.position import SourceAddress
from satcached.config.settings import FollowConfig
from satcached.follow.fix import FixReceiver, MissingMessage
from satcached.follow.readers import mavlink_frames as mav
from satcached.follow.readers import mavlink_streams as streams
from satcached.follow.readers.mavlink_mission import MissionReader
from satcached.follow.readers.mavlink_position import PositionReader, VehicleHome, place
from satcached.follow.readers.transport import Send, Sender, Trouble, keep_reading

MAX_SENDERS = 16
SENDER_KEPT_S = 5  # then the autopilot may come from another UDP address, as after a restart
NO_POSITION_S = 20
MISSING_AFTER_S = 20

_ARDUPILOT, _NO_AUTOPILOT, _PX4 = 3, 8, 12
_NEEDED = {_ARDUPILOT: streams.ARDUPILOT, _PX4: streams.PX4}
# MAV_TYPE: antenna tracker, ground station, companion, gimbal, ADS-B, camera and other parts.
# Some of them name an autopilot in their heartbeat.
_NOT_VEHICLES = {5, 6, 18, 26, 27, *range(30, 35), *range(36, 43), 44, 48, 49}


async def read(
    address: SourceAddress, config: FollowConfig, receiver: FixReceiver, clock: Clock
) -> None:
    await keep_reading(address, MavlinkSession(config, receiver, clock).opened, receiver, clock)


class MavlinkSession:
    """One serves every connection, so that a new connection follows the same autopilot."""

    def __init__(self, config: FollowConfig, receiver: FixReceiver, clock: Clock) -> None:
        self._config, self._receiver, self._now = config, receiver, clock.monotonic
        self._autopilot: tuple[int, int] | None = None  # system, component
        self._position = PositionReader(receiver)
        self._home = VehicleHome(receiver)
        self._mission: MissionReader | None = None
        self._sender: Sender = None
        self._sender_heard_at = self._heard_since = -math.inf
        self._needed: dict[int, MissingMessage] = {}
        self._heard_at: dict[int, float] = {}  # by the message's kind

    def opened(self, send: Send) -> "MavlinkSession":
        self._send, self._opened_at = send, self._now()
        self._frames = BoundedDict[Sender, mav.FrameReader](MAX_SENDERS)
        self._has_messages = False
        return self

    def feed(self, data: bytes, sender: Sender) -> bool:
        # A serial bridge may cut a frame in two datagrams, so each sender has its own reader.
        self._frames[sender] = frames = self._frames.get(sender) or mav.FrameReader()
        now = self._now()
        for message in frames.feed(data):
            self._take(message, sender, now)
        return self._position.heard_at == now

    def tick(self) -> None:
        now = self._now()
        if now - self._sender_heard_at <= MISSING_AFTER_S:
            self._receiver.take_missing(self._missing())
        elif now - self._opened_at >= MISSING_AFTER_S:
            self._receiver.take_missing([streams.NO_HEARTBEAT])
        quiet_s = now - max(self._opened_at, self._position.heard_at)
        if quiet_s < NO_POSITION_S or not self._has_messages:
            return
        system = self._autopilot[0] if self._autopilot else self._config.mavlink_system
        if now - self._sender_heard_at < SENDER_KEPT_S:
            raise Trouble(f"system {system} sends no position; set its stream rate for this port")
        raise Trouble(
            f"no autopilot is heard as system {system}" if system else "no autopilot is heard"
        )

    def _missing(self) -> list[MissingMessage]:
        since = self._sender_heard_at - MISSING_AFTER_S
        if self._heard_since > since:
            return []
        missing = {k: v for k, v in self._needed.items() if self._heard_at.get(k, since) <= since}
        if self._home.told or self._home.guessed:
            missing.pop(mav.HOME_POSITION, None)
        if not self._mission:
            missing.pop(mav.MISSION_CURRENT, None)
        return list(missing.values())

    def _take(self, message: mav.Message, sender: Sender, now: float) -> None:
        self._has_messages = True
        if self._autopilot is None and message.kind == mav.HEARTBEAT:
            self._choose(message)
        # Two vehicles often have the same number, 1. Then only the address tells them apart.
        if (message.system, message.component) == self._autopilot and (
            sender == self._sender or now - self._sender_heard_at > SENDER_KEPT_S
        ):
            if now - self._sender_heard_at > SENDER_KEPT_S:
                self._heard_since = now
            self._sender, self._sender_heard_at = sender, now
            self._heard_at[message.kind] = now
            self._position.take(message, now)
            if message.kind == mav.HOME_POSITION:
                if self._home.tell(place(*message.fields)) and self._mission:
                    self._mission.give_route()
            elif message.kind == mav.HEARTBEAT and not message.fields[3] & mav.ARMED:
                self._home.guess(self._position.estimate)
            if self._mission:
                self._mission.take(message, now)
        elif self._mission:
            self._mission.overhear(message, now)

    def _choose(self, heartbeat: mav.Message) -> None:
        _, vehicle_type, autopilot, _ = heartbeat.fields
        if vehicle_type in _NOT_VEHICLES or autopilot == _NO_AUTOPILOT:
            return
        # We send with the vehicle's number, and 255 is the ground station's.
        if heartbeat.system in (0, 255) or self._config.mavlink_system not in (
            None,
            heartbeat.system,
        ):
            return
        self._autopilot = heartbeat.system, heartbeat.component
        self._needed = _NEEDED.get(autopilot, streams.OTHERS)
        if self._config.read_mission:
            self._mission = MissionReader(
                self._receiver,
                lambda frame: self._send(frame, self._sender),
                heartbeat,
                self._home,
                own_component=self._config.mavlink_own_component,
                is_ardupilot=autopilot == _ARDUPILOT,
            )
