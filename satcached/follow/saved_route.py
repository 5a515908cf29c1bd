"""A route as the store keeps it. As GeoJSON, a long one would take 30 MB to read at each start."""

import struct
from collections.abc import Iterator

from msgspec import Struct

from satcached.base.errors import Invalid
from satcached.follow.route import FollowedRoute, lines_of
from satcached.geo.shapes import MAX_POSITIONS, Path
from satcached.geo.tile import LonLat

_POSITION = struct.Struct("<dd")
_FURTHEST_LON = 180 * MAX_POSITIONS  # each leg may run on by half a turn


class SavedRoute(Struct):
    """With no lines, there is no route."""

    lines: tuple[bytes, ...] = ()
    home: LonLat | None = None

    @classmethod
    def of(cls, geometry: object, home: LonLat | None) -> "SavedRoute":
        """Raises Invalid."""
        return cls(tuple(map(_packed, lines_of(geometry))), home)

    def built(self) -> FollowedRoute | None:
        """Raises Invalid if the disk has garbled it."""
        return FollowedRoute(map(_unpacked, self.lines), self.home, "api") if self.lines else None


def _packed(line: Path) -> bytes:
    packed = bytearray()
    for position in line:
        packed += _POSITION.pack(*position)
    return bytes(packed)


def _unpacked(line: bytes) -> Iterator[LonLat]:
    if not line or len(line) % _POSITION.size:
        raise Invalid("The saved route is cut off.")
    for lon, lat in _POSITION.iter_unpack(line):
        if not (abs(lon) <= _FURTHEST_LON and abs(lat) <= 90):
            raise Invalid("The saved route has a position that is not on Earth.")
        yield LonLat(lon, lat)
