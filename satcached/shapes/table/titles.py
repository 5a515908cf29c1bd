"""What a column's title says about it."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from satcached.base.errors import Invalid

# In order of preference.
LATITUDE = (
    *("lat", "latitude", "latitud", "latitudine", "lattitude", "breite", "breitengrad"),
    *("breedtegraad", "breddegrad", "широта", "纬度", "緯度"),
)
LONGITUDE = (
    *("lon", "lng", "long", "longitude", "longitud", "longitudine", "länge", "laenge"),
    *("längengrad", "lengtegraad", "lengdegrad", "долгота", "经度", "経度"),
)

# Words that give a unit, a notation or a source, and do not make it another quantity.
_NOTATION = re.compile(
    r"gps|gnss|wgs|decimal|dec|degrees?|degs?|d+|d*m+s*|e|n|s|w|ns|ew|north|south|east|west|in"
    r"|positive|negative|semicircles|rad|radians|microdegrees|nmea|id"
)
_OTHER_QUANTITY = re.compile(
    r"err.*|acc.*|sig.*|std.*|sd|var|vel.*|speed|rate|g|force|delta|diff|offset|min.*|max.*|sec.*"
    r"|dir.*|hem.*|ref|ind.*|sign|name|ns|ew"
)
# Places that a log notes beside the vehicle's own.
_OTHER_PLACE = re.compile(r"home|target|poi|pilot|rc|app|appgps|operator|base")


class Pair(NamedTuple):
    lat: int
    lon: int
    unread: Sequence[str] = ()


def words(title: str) -> list[str]:
    """Splits at marks, digits and capitals: OSD.latitudeE7 is osd, latitude, e.

    Of numbers, only a count such as the 2 of lat2 is kept.
    """
    title = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=GPS)|(?<=gps)|Â|º|['\u2019]s\b", " ", title[:80])
    title = re.sub(r"(lat|lon|long)([nsew])\b", r"\1 \2", title.lower())
    return re.findall(r"[^\W\d_]+", title) + re.findall(r"(?<![e^0-9])[0-9](?![e0-9])", title)


def name(title: str) -> str:
    """The title without its unit or source: "Latitude (deg)" and "gps_lat"."""
    return re.sub(
        r"[(\[].*|gps|wgs.?84|decimal|degrees|deg|dd|[\W_]|(?<!val)id$", "", title[:60].lower()
    )


def column(titles: Sequence[str], names: Sequence[str]) -> int | None:
    found = [name(title) for title in titles]
    for wanted in names:
        if found.count(wanted) > 1:
            raise Invalid(f"two columns are called {wanted}; keep one.")
        if wanted in found:
            return found.index(wanted)
    return None


def latitude_and_longitude(titles: Sequence[str]) -> Pair | None:
    """Two titles that differ only in the axis, such as position_lat and position_long."""
    lats, lons = _by_qualifier(titles, LATITUDE), _by_qualifier(titles, LONGITUDE)
    pairs = [key for key in lats if key in lons]
    own = [key for key in pairs if not any(map(_OTHER_PLACE.fullmatch, key))] or pairs
    if not own:
        lat, lon = column(titles, LATITUDE), column(titles, LONGITUDE)
        return None if lat is None or lon is None else Pair(lat, lon)
    if len(own) > 1 and () not in own:
        listed = ", ".join(repr(titles[lats[key][0]][:40]) for key in own[:4])
        raise Invalid(f"several columns hold a latitude ({listed}); call one pair lat and lon.")
    chosen = () if () in own else own[0]
    unread = [titles[lats[key][0]] for key in pairs if key != chosen]
    return Pair(
        _best(titles, lats[chosen], LATITUDE), _best(titles, lons[chosen], LONGITUDE), unread
    )


def sign(title: str, negative: str) -> int:
    """-1 for a title such as "Longitude (°W)". `negative` is "south" or "west"."""
    found = set(words(re.sub(r"(?i)deg(rees?)?", " ", title)))
    positive = "north" if negative == "south" else "east"
    names_negative, names_positive = (
        bool({side, side[0]} & found) for side in (negative, positive)
    )
    letter = rf"(?:{negative}|{negative[0]})"
    if names_negative and re.search(rf"(?i)\+ ?{letter}\b|\b{letter} ?(is |= ?)?(\+|pos)", title):
        return -1 if not names_positive or "+/-" not in title else 1
    says_minus = re.search(r"(?i)neg|minus|[(\[ ,=]-\w|-[)\]]", title)
    return -1 if names_negative and not names_positive and not says_minus else 1


def _by_qualifier(titles: Sequence[str], names: Sequence[str]) -> dict[tuple[str, ...], list[int]]:
    found: dict[tuple[str, ...], list[int]] = {}
    for index, title in enumerate(titles):
        parts = words(re.sub(r"(?<=\w)\s*[(\[].*", "", title[:80]))
        if any(part in names for part in parts):
            rest = tuple(p for p in parts if p not in names and not _NOTATION.fullmatch(p))
            if len(rest) < 4 and not any(map(_OTHER_QUANTITY.fullmatch, rest)):
                found.setdefault(rest, []).append(index)
    return found


def _best(titles: Sequence[str], columns: list[int], names: Sequence[str]) -> int:
    """Of lat and lat_ns, the one that is called just that."""
    best = column([titles[index] for index in columns], names)
    return columns[best or 0]
