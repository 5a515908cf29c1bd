"""The messages that following needs, and the autopilot's setting that sends each."""

from satcached.follow.fix import MissingMessage
from satcached.follow.readers import mavlink_frames as mav

NO_HEARTBEAT = MissingMessage(
    "HEARTBEAT",
    "finding the autopilot",
    "Send it to this port. ArduPilot: set SERIALn_PROTOCOL to 2. "
    "PX4 on Ethernet: set MAV_n_BROADCAST to 1, and MAV_n_MODE to Normal.",
)

_POSITION = "GLOBAL_POSITION_INT", "the autopilot's own position"
_GPS = "GPS_RAW_INT", "a position when the autopilot has none"
_HOME = "HOME_POSITION", "the line home"
_PX4_MODE = "Set this port's MAV_n_MODE to Normal or Onboard."


def _rate(stream: str) -> str:
    return f"Set this port's SRn_{stream} (or MAVn_{stream}) to 1 or more, and reboot."


ARDUPILOT = {
    mav.GLOBAL_POSITION_INT: MissingMessage(*_POSITION, _rate("POSITION")),
    mav.GPS_RAW_INT: MissingMessage(*_GPS, _rate("EXT_STAT")),
    mav.EKF_STATUS_REPORT: MissingMessage(
        "EKF_STATUS_REPORT", "noticing a lost position", _rate("EXTRA3")
    ),
    mav.MISSION_CURRENT: MissingMessage(
        "MISSION_CURRENT", "noticing a new mission", _rate("EXT_STAT")
    ),
    mav.HOME_POSITION: MissingMessage(
        *_HOME, "It is sent only when home is set. Set follow.read_mission, or arm again."
    ),
}
PX4 = {
    mav.GLOBAL_POSITION_INT: MissingMessage(*_POSITION, f"{_PX4_MODE} PX4 also needs a position."),
    mav.GPS_RAW_INT: MissingMessage(*_GPS, f"{_PX4_MODE} PX4 also needs a GPS receiver."),
    mav.HOME_POSITION: MissingMessage(*_HOME, f"{_PX4_MODE} PX4 also needs a position."),
}
OTHERS = {
    mav.GLOBAL_POSITION_INT: MissingMessage(*_POSITION, "Have the autopilot send it on this port.")
}
