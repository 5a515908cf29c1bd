"""The order in which the tiles ahead are fetched, and which zooms the link cannot keep up with."""

import math
from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

from satcached.follow.way import Needs
from satcached.geo.keys import tile_of

# Each coarser zoom is kept this many times as far ahead. More leaves the finest too little.
COARSE_LEAD = 1.3
SPARE_AFTER_S = 1e9  # so a zoom that was given up waits for all other work


class Schedule(NamedTuple):
    keys: list[int]  # the first to fetch is the last
    due_s: dict[int, float]  # the order as seconds, to compare one layer's tiles with another's
    finest_zoom: int  # of those that the link keeps up with


def schedule(
    needs: Needs, lacking: Collection[int], zooms: range, affordable: float, *, uses_spare: bool
) -> Schedule:
    """`affordable` tiles can be had within `ahead`. With `uses_spare`, the next finer zoom gets
    whatever the link has left."""
    zoom_of = {key: tile_of(key).z for key in lacking}
    counts = Counter(z for key, z in zoom_of.items() if key in needs.sure)
    finest, total = zooms.start, 0
    # A very large radius leaves no tile of the finer zooms.
    for z in range(zooms.start, tile_of(max(needs.seconds, default=0)).z + 1):
        total += counts[z]
        finest = z if total <= affordable else finest
    due_s = {
        key: needs.seconds[key] * math.pow(COARSE_LEAD, z - finest) + SPARE_AFTER_S * (z > finest)
        for key, z in zoom_of.items()
        if z <= finest + uses_spare
    }
    return Schedule(sorted(due_s, key=lambda key: (due_s[key], key), reverse=True), due_s, finest)
