"""An autopilot's home, and its position: its own estimate, or else its GPS receiver's."""

import math

from satcached.follow.fix import Fix, FixReceiver
from satcached.follow.readers import mavlink_frames as mav
from satcached.follow.tracker import STALE_S
from satcached.geo import legs
from satcached.geo.tile import LonLat

FALLBACK_AFTER_S = 3
HOME_MOVED_M = 50  # until the vehicle is armed, home follows its jittering fix
# The estimator's flags.
_HAS_HORIZONTAL_VELOCITY = 2
_HAS_HORIZONTAL_POSITION = 8 | 16  # relative, absolute
_ASSUMES_NO_MOVEMENT = 128
_FIX_2D = 2
_UNKNOWN = 0xFFFF


def place(lat_e7: int, lon_e7: int) -> LonLat | None:
    """None for 0,0 and for the largest integer, which both mean "not known"."""
    is_place = (lat_e7 or lon_e7) and abs(lat_e7) <= 90e7 and abs(lon_e7) <= 180e7
    return LonLat(lon_e7 / 1e7, lat_e7 / 1e7) if is_place else None


class VehicleHome:
    """Where the autopilot returns to. Until it tells us, that is where it was last disarmed."""

    def __init__(self, receiver: FixReceiver) -> None:
        self.told: LonLat | None = None
        self.guessed: LonLat | None = None
        self._receiver = receiver

    def tell(self, home: LonLat | None) -> bool:
        """True if it has moved."""
        if home is None or _is_near(self.told, home):
            return False
        self.told = home
        self._receiver.take_home(home)
        return True

    def guess(self, home: LonLat | None) -> None:
        if home and not self.told and not _is_near(self.guessed, home):
            self.guessed = home
            self._receiver.take_home(home)


def _is_near(before: LonLat | None, home: LonLat) -> bool:
    return before is not None and legs.distance_m(before, home) < HOME_MOVED_M


class PositionReader:
    """The reader of one autopilot's position messages."""

    def __init__(self, receiver: FixReceiver) -> None:
        self.heard_at = -math.inf  # a position message, with or without a fix
        self.estimate: LonLat | None = None
        self._receiver = receiver
        self._estimate_at = self._gps_fix_at = self._lost_at = -math.inf

    def take(self, message: mav.Message, now: float) -> None:
        if message.kind == mav.GLOBAL_POSITION_INT:
            self._take_estimate(now, *message.fields[1:])
        elif message.kind == mav.GPS_RAW_INT:
            self._take_gps(now, *message.fields)
        elif message.kind in (mav.EKF_STATUS_REPORT, mav.ESTIMATOR_STATUS):
            self._lost_at = -math.inf if _has_estimate(message) else now

    def _take_estimate(self, now: float, lat: int, lon: int, north: int, east: int) -> None:
        """It needs no GPS. But ArduPilot goes on sending its last position when it is lost."""
        self.heard_at = now
        self.estimate = position = place(lat, lon) if now - self._lost_at > STALE_S else None
        self._estimate_at = now if position else -math.inf
        if position and (north or east):
            course = math.degrees(math.atan2(east, north)) % 360
            self._receiver.take_fix(Fix(position, course, math.hypot(north, east) / 100))
        elif position:  # some autopilots never fill in the velocity
            self._receiver.take_fix(Fix(position))
        elif now - self._gps_fix_at > STALE_S:
            self._receiver.take_fix(None)

    def _take_gps(self, now: float, lat: int, lon: int, speed: int, course: int, kind: int) -> None:
        self.heard_at = now
        position = place(lat, lon) if kind >= _FIX_2D else None
        self._gps_fix_at = now if position else -math.inf
        if position and now - self._estimate_at > FALLBACK_AFTER_S:
            course_deg = None if course == _UNKNOWN else course / 100
            speed_mps = None if speed == _UNKNOWN else speed / 100
            self._receiver.take_fix(Fix(position, course_deg, speed_mps))
        elif now - self._estimate_at > STALE_S:
            self._receiver.take_fix(None)


def _has_estimate(status: mav.Message) -> bool:
    """In dead reckoning by airspeed, PX4 before July 2024 claims a velocity but no position."""
    [flags] = status.fields
    is_reckoning = (
        status.kind == mav.ESTIMATOR_STATUS
        and flags & _HAS_HORIZONTAL_VELOCITY
        and not flags & _ASSUMES_NO_MOVEMENT
    )
    return bool(flags & _HAS_HORIZONTAL_POSITION or is_reckoning)
