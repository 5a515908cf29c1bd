"""The sentences of NMEA 0183, as a receiver sends them and as a log keeps them."""

import re
from collections.abc import Iterator
from functools import reduce
from operator import xor
from typing import NamedTuple

from satcached.geo.tile import LonLat

# Searching for these passes over times, tag blocks, AIS and binary noise, and needs no line ends.
# A name that starts with P is a maker's own sentence, such as Garmin's PGRMC.
_SENTENCE = re.compile(
    r"\$(([A-OQ-Z][A-Z0-9])(RMC|GGA|GLL|GNS|VTG|WPL|RTE),([^$*\r\n]*))(?:\*([0-9A-Fa-f]{0,2}))?"
)
_POSITION = re.compile(
    r"([0-9]{0,3})([0-5][0-9](?:\.[0-9]*)?),([NS]),([0-9]{0,3})([0-5][0-9](?:\.[0-9]*)?),([EW])"
)
_LATITUDE_FIELD = {"RMC": 2, "GGA": 1, "GNS": 1, "GLL": 0, "WPL": 0}


class Sentence(NamedTuple):
    """One sentence, which may be damaged or cut off."""

    body: str  # all between $ and *
    talker: str
    kind: str
    fields: list[str]  # those after the name
    checksum: str  # as written: it may be missing, or lack its second digit
    end: int  # its place in the text

    @property
    def has_wrong_checksum(self) -> bool:
        data = self.body.encode("latin-1", "replace")
        return bool(self.checksum) and int(self.checksum, 16) != reduce(xor, data)

    @property
    def position_fields(self) -> list[str]:
        """Latitude, N or S, longitude, E or W. VTG and RTE have none."""
        at = _LATITUDE_FIELD[self.kind]
        return self.fields[at : at + 4]

    def position(self, *, needs_degrees: bool = False) -> LonLat | None:
        """None if it is missing or impossible. Some writers leave out degrees that are 0."""
        match = _POSITION.match(",".join(self.position_fields))
        if not match or (needs_degrees and not (match[1] and match[4])):
            return None
        lat = int(match[1] or 0) + float(match[2]) / 60
        lon = int(match[4] or 0) + float(match[5]) / 60
        if lat > 90 or lon > 180:
            return None
        return LonLat(-lon if match[6] == "W" else lon, -lat if match[3] == "S" else lat)


def sentences(text: str) -> Iterator[Sentence]:
    """Those that tell of a position, a course, a waypoint or a route."""
    for match in _SENTENCE.finditer(text):
        body, talker, kind, fields, checksum = match.groups("")
        yield Sentence(body, talker, kind, fields.split(","), checksum, match.end())
