"""An autopilot whose every frame is made and read by pymavlink."""

from pymavlink.dialects.v20 import ardupilotmega as mav

ARDUPILOT, PX4 = 3, 12
OUR_COMPONENT = mav.MAV_COMP_ID_USER59


def e7(lon, lat):
    return round(lat * 1e7), round(lon * 1e7)


class Talker:
    """`talker.say.NAME_send(...)` hands one frame to `write`."""

    def __init__(self, write, system=1, component=1, version=2):
        self.write = write
        self.is_armed, self.mode = False, 0
        self.say = mav.MAVLink(self, system, component)
        if version == 1:
            send = self.say.send
            self.say.send = lambda message, **_: send(message, force_mavlink1=True)

    def heartbeat(self, kind=1, autopilot=ARDUPILOT):
        armed = mav.MAV_MODE_FLAG_SAFETY_ARMED * self.is_armed
        self.say.heartbeat_send(kind, autopilot, armed, self.mode, 4)

    def position(self, lon, lat, north=0, east=0, boot_ms=60_000):
        self.say.global_position_int_send(boot_ms, *e7(lon, lat), 0, 0, north, east, 0, 0)

    def gps(self, lon, lat, fix_type=3, speed=0xFFFF, course=0xFFFF):
        self.say.gps_raw_int_send(0, fix_type, *e7(lon, lat), 0, 0, 0, speed, course, 9)

    def home(self, lon, lat):
        self.say.home_position_send(*e7(lon, lat), 0, 0, 0, 0, [1, 0, 0, 0], 0, 0, 0)


class Autopilot(Talker):
    """Items are (command, lon, lat, first parameter, second parameter); parameters are optional."""

    def __init__(self, write, items, system=1, version=2):
        super().__init__(write, system, 1, version)
        self.items, self.version = items, version
        self.received = b""
        self.asked = []
        self.loses = lambda message: False
        self._parser = mav.MAVLink(None)

    def hear(self, data):
        self.received += data
        for message in self._parser.parse_buffer(data) or []:
            self.asked.append(message)
            asker = message.get_srcSystem(), message.get_srcComponent()
            if self.loses(message):
                continue
            if message.get_type() == "MISSION_REQUEST_LIST":
                self.say.mission_count_send(*asker, len(self.items))
            elif message.get_type() == "MISSION_REQUEST_INT":
                command, lon, lat, first, second, *_ = *self.items[message.seq], 0, 0, 0, 0
                self.say.mission_item_int_send(
                    *asker, message.seq, 3, command, 0, 1, first, second, 0, 0, *e7(lon, lat), 50
                )

    def bytes_of(self, *steps):
        """What an onboard computer sends for these steps: "list", an index, "done" or "cancel"."""
        frames, target = [], (self.say.srcSystem, 1)
        say = Talker(frames.append, self.say.srcSystem, OUR_COMPONENT, self.version).say
        for step in steps:
            if step == "list":
                say.mission_request_list_send(*target)
            elif step in ("done", "cancel"):
                say.mission_ack_send(*target, 0 if step == "done" else 15)
            else:
                say.mission_request_int_send(*target, step)
        if self.version == 1:  # pymavlink's MAVLink 2 module keeps the newer fields in old frames
            return b"".join(map(_without_list_type, frames))
        return b"".join(frames)


def _without_list_type(frame):
    from pymavlink.dialects.v10 import common

    message = mav.MAVLink(None).decode(bytearray(frame))
    kind = common.mavlink_map[message.get_msgId()]
    sender = common.MAVLink(None, message.get_srcSystem(), message.get_srcComponent())
    sender.seq = message.get_seq()
    return kind(*(getattr(message, name) for name in kind.fieldnames)).pack(sender)
