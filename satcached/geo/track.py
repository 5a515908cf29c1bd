"""A list of positions that may be millions long."""

import math
from array import array
from collections.abc import Iterable, Iterator
from itertools import islice

from satcached.geo.tile import METRES_PER_DEGREE

Position = tuple[float, float]  # Longitude, latitude.


class Track:
    """A list of positions. It takes 16 bytes for each, where a list of tuples takes 120."""

    __slots__ = ("lats", "lons")

    def __init__(self, positions: Iterable[Position] = ()) -> None:
        self.lons, self.lats = array("d"), array("d")
        self.extend(positions)

    def __len__(self) -> int:
        return len(self.lons)

    def __iter__(self) -> Iterator[Position]:
        return zip(self.lons, self.lats, strict=True)

    def __getitem__(self, index: int) -> Position:
        return self.lons[index], self.lats[index]

    def append(self, lon: float, lat: float) -> None:
        self.lons.append(lon)
        self.lats.append(lat)

    def extend(self, positions: Iterable[Position]) -> None:
        for lon, lat in positions:
            self.lons.append(lon)
            self.lats.append(lat)

    def part(self, start: int, stop: int) -> Iterator[Position]:
        return zip(self.lons[start:stop], self.lats[start:stop], strict=True)

    def length_m(self) -> float:
        """Of the line through the positions, straight in degrees."""
        cos, hypot, half_radian = math.cos, math.hypot, math.radians(0.5)
        steps = zip(self, islice(self, 1, None), strict=False)
        return METRES_PER_DEGREE * sum(
            hypot((x1 - x0) * cos((y0 + y1) * half_radian), y1 - y0) for (x0, y0), (x1, y1) in steps
        )
