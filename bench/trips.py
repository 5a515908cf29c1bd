"""Seeded trips: a planned route, where the vehicle really is each second, and the outages."""

import itertools
import math
import random
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from satcached.follow.fix import Fix
from satcached.follow.route import lines_of
from satcached.geo import legs
from satcached.geo.tile import LonLat
from satcached.shapes.reading import read_shapes

START = LonLat(13.7, 45.3)
TRIP_S = 3600
PARKED_S = 120  # before it leaves, with an empty store and the link up
DOWN_SHARE = 0.3
OUTAGE_S = (180, 600)


class Trip(NamedTuple):
    name: str
    route: list[LonLat]
    truth: list[LonLat]
    fixes: list[Fix]
    outages: list[tuple[float, float]]


def boat(seed: int) -> Trip:
    """12 knots, on legs of 2 to 6 km, up to 30 m beside them."""
    chance = random.Random(seed)
    turns = ((chance.uniform(2000, 6000), chance.gauss(0, 40)) for _ in itertools.count())
    return _trip("Boat", _route(turns, 6 * TRIP_S, chance), 6, 30, chance)


def car(seed: int) -> Trip:
    """72 km/h, with a bend every 200 to 800 m; one in twelve is a junction."""
    chance = random.Random(seed)

    def turns() -> Iterator[tuple[float, float]]:
        while True:
            is_junction = chance.random() < 1 / 12
            turn = chance.choice((-90, 90)) if is_junction else chance.gauss(0, 12)
            yield chance.uniform(200, 800), turn

    return _trip("Car", _route(turns(), 20 * TRIP_S, chance), 20, 5, chance)


def survey(seed: int) -> Trip:
    """22 m/s: 15 km to the site, then lines of 4 to 6 km that lie 300 m apart."""
    chance = random.Random(seed)
    line_m = chance.uniform(4000, 6000)
    lines = itertools.cycle([(line_m, 90), (300, 90), (line_m, -90), (300, -90)])
    turns = itertools.chain([(15_000, chance.uniform(-90, 90))], lines)
    return _trip("Survey", _route(turns, 22 * TRIP_S, chance), 22, 20, chance)


def from_file(path: Path, seed: int) -> Trip:
    """The file's first line, for as long as the other trips if that needs 1.4 to 20 m/s."""
    with path.open("rb") as file:
        route = list(lines_of(read_shapes(file, 50_000_000).geometry)[0])
    length_m = sum(itertools.starmap(legs.distance_m, itertools.pairwise(route)))
    return _trip(path.name, route, min(20, max(1.4, length_m / TRIP_S)), 5, random.Random(seed))


def _route(
    turns: Iterator[tuple[float, float]], left_m: float, chance: random.Random
) -> list[LonLat]:
    route, course = [START], chance.uniform(0, math.tau)
    while left_m > 0:
        length_m, turn = next(turns)
        route.append(legs.destination(route[-1], course, min(length_m, left_m)))
        left_m, course = left_m - length_m, course + math.radians(turn)
    return route


def _trip(
    name: str, route: list[LonLat], speed: float, beside_m: float, chance: random.Random
) -> Trip:
    truth, at_m = [route[0]] * PARKED_S, 0.0
    for a, b in itertools.pairwise(route):
        length_m, course = legs.distance_m(a, b), legs.course(a, b)
        while at_m < length_m:
            moving_s = len(truth) - PARKED_S
            drift_m = beside_m * math.sin(moving_s / 60)
            truth.append(
                legs.destination(legs.destination(a, course, at_m), moving_s / 200, drift_m)
            )
            at_m += speed
        at_m -= length_m
    fixes = [
        Fix(
            legs.destination(b, chance.uniform(0, math.tau), chance.gauss(0, 3)),
            (math.degrees(legs.course(a, b)) + chance.gauss(0, 3)) % 360,
            abs(legs.distance_m(a, b) + chance.gauss(0, 0.2)),
        )
        for a, b in itertools.pairwise([truth[0], *truth])
    ]
    return Trip(name, route, truth, fixes, _outages(len(truth) - PARKED_S, chance))


def _outages(seconds: int, chance: random.Random) -> list[tuple[float, float]]:
    """They fill exactly DOWN_SHARE of the time under way, and may begin at any moment of it."""
    lengths, left_s = [], DOWN_SHARE * seconds
    while left_s > 0:
        length = chance.uniform(*OUTAGE_S)
        lengths.append(min(length, left_s))
        left_s -= length
    up_before = sorted(chance.uniform(0, (1 - DOWN_SHARE) * seconds) for _ in lengths)
    starts = [PARKED_S + up_s + sum(lengths[:n]) for n, up_s in enumerate(up_before)]
    return [(start, start + length) for start, length in zip(starts, lengths, strict=True)]
