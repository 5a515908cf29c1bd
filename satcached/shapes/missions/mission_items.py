"""MAVLink's mission commands, and what each one means for where the vehicle goes."""

from typing import NamedTuple

from satcached.base.errors import Invalid
from satcached.geo.tile import LonLat
from satcached.shapes.collector import number, position
from satcached.shapes.missions import curves

WAYPOINT = 16
RETURN_TO_LAUNCH = 20
LAND = 21
LOITER_TO_ALT = 31
ARC_WAYPOINT = 36
SPLINE_WAYPOINT = 82
DO_JUMP = 177
DO_SET_HOME = 179
DO_LAND_START = 189
DO_RALLY_LAND = 190
DO_REPOSITION = 192
DO_SET_MISSION_CURRENT = 224
JUMP_TAG = 600
DO_JUMP_TAG = 601
FENCE_RETURN_POINT = 5000
FENCE_AROUND_HOME = 5005
RALLY_POINT = 5100

FIGURE_EIGHT = 35
TAKEOFFS = {22, 24, 84}
FENCE_CORNERS = {5001, 5002}
FENCES_AND_RALLY_POINTS = {*range(FENCE_RETURN_POINT, FENCE_AROUND_HOME + 1), RALLY_POINT}
# DO_RETURN_PATH_START and DO_LAND_START: a returning vehicle may join the mission after these.
RETURN_ENTRIES = {188, DO_LAND_START}
# The loiters, DO_ORBIT and the like, each with the index of the parameter that is its radius.
RADIUS_PARAMETER = {17: 2, 18: 2, 19: 2, LOITER_TO_ALT: 1, 34: 0, FIGURE_EIGHT: 0, 192: 2, 4001: 0}
# A multicopter hovers at these, and only a fixed wing circles.
HOVERS = {17, 19, LOITER_TO_ALT, DO_REPOSITION}
# Flown to. The plain numbers are LAND_LOCAL, VTOL_LAND and PAYLOAD_PLACE.
DESTINATIONS = {WAYPOINT, LAND, ARC_WAYPOINT, SPLINE_WAYPOINT, 23, 85, 94}
DESTINATIONS |= TAKEOFFS | set(RADIUS_PARAMETER)

# These leave the path as it is, even those that hold a position, such as a region of interest.
NO_MOVEMENT = {
    *(80, 195, 196, 197, 198, 201),  # regions of interest
    *(93, 95, 112, 113, 114, 115, 159, 193, 4501),  # delays and conditions
    *(178, 186, 194, 210, 215, 222, 223, 3000, 43000, 43001),  # speed, height, manner of flight
    *(180, 181, 182, 183, 184, 187, 207, 211, 212, 216, 405, 406, 42600),  # settings and outputs
    *(200, 202, 203, 204, 205, 206, 214, 220, 260, 1000, 1001, 2800),  # cameras and gimbals
    *range(510, 535),  # requests and camera settings
    *range(2000, 2022),  # photographs and tracking
    *range(2500, 2512),  # video and logging
    *(240, 300, 400, 2520, 2600, 10001, 42007, JUMP_TAG),  # markers, arming, radios, sensors
    *FENCES_AND_RALLY_POINTS,
}
# These move the vehicle along a path that the file does not hold. The names are for warnings.
UNPLANNED = {
    25: "NAV_FOLLOW",
    30: "NAV_CONTINUE_AND_CHANGE_ALT",
    32: "DO_FOLLOW",
    33: "DO_FOLLOW_REPOSITION",
    81: "NAV_PATHPLANNING",
    83: "NAV_ALTITUDE_WAIT",
    92: "NAV_GUIDED_ENABLE",
    176: "DO_SET_MODE",
    185: "DO_FLIGHTTERMINATION",
    191: "DO_GO_AROUND",
    208: "DO_PARACHUTE",
    213: "NAV_SET_YAW_SPEED",
    217: "DO_SEND_SCRIPT_MESSAGE",
    218: "DO_AUX_FUNCTION",
    252: "OVERRIDE_GOTO",
    30001: "PAYLOAD_PREPARE_DEPLOY",
    42702: "NAV_SCRIPT_TIME",
    42703: "NAV_ATTITUDE_TIME",
}
# Not understood, but their position is a goal: NAV_FOLLOW, path planning, payloads, user waypoints.
UNPLANNED_WITH_GOAL = {25, 81, 252, 30001, *range(31000, 31005)}

_LOCAL_NED, _LOCAL_ENU = 1, 4
_INTEGER_FRAMES = {5, 6, 11}
# Frame 2 means "no position", but scripts write it on waypoints too.
_GLOBAL_FRAMES = {0, 2, 3, 10} | _INTEGER_FRAMES


def parameter(value: object, where: str) -> float:
    """A number, also one written as text. A parameter that is not set reads as 0."""
    unset = value is None or str(value).strip().lower() in ("", "nan", "-nan", "null", "none")
    return 0 if unset else number(value, where)


class MissionItem(NamedTuple):
    """One command of a mission."""

    command: float
    where: str
    parameters: tuple[float, ...] = (0, 0, 0, 0)
    x: float = 0
    y: float = 0
    frame: float = 0
    jump_id: float | None = None
    """The number by which a DO_JUMP names this item."""

    @property
    def is_local(self) -> bool:
        return self.frame in (_LOCAL_NED, _LOCAL_ENU)

    def place(self, origin: LonLat | None = None) -> LonLat | None:
        """None for 0,0, which means "where the vehicle is". Local frames count from `origin`."""
        x, y = self.x, self.y
        if self.is_local and origin:
            return curves.moved(
                origin, complex(y, x) if self.frame == _LOCAL_NED else complex(x, y)
            )
        if not (x or y):
            return None
        if self.frame not in _GLOBAL_FRAMES:
            lack = ", and the mission has no home to measure from" if self.is_local else ""
            raise Invalid(
                f"{self.where}: frame {self.frame:g} is not latitude and longitude{lack}."
            )
        if self.frame in _INTEGER_FRAMES and x % 1 == y % 1 == 0 and max(abs(x), abs(y)) > 1e5:
            x, y = x / 1e7, y / 1e7
        return position(x, y, self.where)
