"""The curves that vehicles fly, and shapes widened by a distance.

A vector on the ground is a complex number of metres: east is real, and north is imaginary.
"""

import cmath
import itertools
import math
from typing import TypeVar

from satcached.base.errors import Invalid
from satcached.geo.tile import EARTH_RADIUS_M, LonLat

MAX_REACH_M = 2_000_000
MAX_CURVE_POINTS = 360
# How far the straight pieces of a curve may lie from it.
TOLERANCE_M = 0.5
# ArduPilot shortens a spline's end speeds when together they exceed this many leg lengths.
_SPLINE_SPEED_LIMIT = 4
# A widened corner reaches at most this many times the distance: a corner of about one degree.
_MITRE_LIMIT = 100

_Corner = TypeVar("_Corner")


def vector(start: LonLat, end: LonLat) -> complex:
    """The great circle's length, in the direction in which it leaves `start`."""
    lat1, lat2, turn = map(math.radians, (start.lat, end.lat, end.lon - start.lon))
    east = math.cos(lat2) * math.sin(turn)
    north = math.cos(lat1) * math.sin(lat2) - math.sin(lat1) * math.cos(lat2) * math.cos(turn)
    up = math.sin(lat1) * math.sin(lat2) + math.cos(lat1) * math.cos(lat2) * math.cos(turn)
    length = EARTH_RADIUS_M * math.atan2(math.hypot(east, north), up)
    return cmath.rect(length, math.atan2(north, east))


def moved(start: LonLat, by: complex) -> LonLat:
    if not math.hypot(by.real, by.imag) <= MAX_REACH_M:
        raise Invalid(f"A radius, curve or offset reaches over {MAX_REACH_M // 1000:,} km.")
    lat, angle, direction = math.radians(start.lat), abs(by) / EARTH_RADIUS_M, cmath.phase(by)
    east, north = math.sin(angle) * math.cos(direction), math.sin(angle) * math.sin(direction)
    outward = math.cos(lat) * math.cos(angle) - math.sin(lat) * north
    polar = math.sin(lat) * math.cos(angle) + math.cos(lat) * north
    lon = start.lon + math.degrees(math.atan2(east, outward))
    return LonLat(
        (lon + 180) % 360 - 180, math.degrees(math.atan2(polar, math.hypot(east, outward)))
    )


def circle(centre: LonLat, radius_m: float) -> list[LonLat]:
    turns = _fractions(abs(radius_m) * math.tau**2)
    return [moved(centre, cmath.rect(radius_m, math.tau * turn)) for turn in (0, *turns, 0)]


def tangent_point(centre: LonLat, radius_m: float, target: LonLat) -> LonLat | None:
    """Where a vehicle leaves a circle for `target`. A positive radius is flown clockwise."""
    towards = vector(centre, target)
    if abs(towards) <= abs(radius_m):
        return None
    turn = math.copysign(math.acos(abs(radius_m) / abs(towards)), radius_m)
    return moved(centre, cmath.rect(abs(radius_m), cmath.phase(towards) + turn))


def arc(start: LonLat, end: LonLat, clockwise_deg: float) -> list[LonLat]:
    """The points between the ends of a circular arc of less than a full turn."""
    if abs(clockwise_deg) < 0.01:
        return []
    sweep = -math.radians(clockwise_deg)
    centre = vector(start, end) / (1 - cmath.rect(1, sweep))
    parts = _fractions(abs(centre) * sweep**2)
    return [moved(start, centre * (1 - cmath.rect(1, sweep * part))) for part in parts]


def spline(start: LonLat, end: LonLat, leaving: complex, arriving: complex) -> list[LonLat]:
    """A cubic Hermite curve, with the given speeds at its ends."""
    leg, speeds = vector(start, end), abs(leaving) + abs(arriving)
    if speeds > (limit := _SPLINE_SPEED_LIMIT * abs(leg)):
        leaving, arriving = leaving * limit / speeds, arriving * limit / speeds
    square, cube = 3 * leg - 2 * leaving - arriving, leaving + arriving - 2 * leg
    parts = _fractions(2 * max(abs(square), abs(square + 3 * cube)))
    return [start, *(moved(start, t * (leaving + t * (square + t * cube))) for t in parts), end]


def widened(outline: list[LonLat], distance_m: float) -> list[LonLat]:
    """Each edge moved outwards, and lengthened until it meets the next, as QGroundControl does."""
    corners = [
        corner for corner, after in _ring_edges(outline) if abs(vector(corner, after)) > 0.01
    ]
    if len(corners) < 3 or not distance_m:
        return outline
    flat = [vector(corners[0], corner) for corner in corners]
    area = sum((a.conjugate() * b).imag for a, b in _ring_edges(flat))
    outwards = -1j if area > 0 else 1j
    normals = [outwards * _unit(b - a) for a, b in _ring_edges(flat)]
    wide = []
    for index, corner in enumerate(corners):
        middle = (normals[index - 1] + normals[index]) / 2
        reach = abs(distance_m) / max(abs(middle), 1 / _MITRE_LIMIT)
        wide.append(moved(corner, reach * _unit(middle)))
    return wide


def strips(line: list[LonLat], half_width_m: float, overrun_m: float = 0) -> list[list[LonLat]]:
    """A rectangle around each leg. They overrun by half the width at least, to fill the bends."""
    found = []
    for start, end in itertools.pairwise(line):
        corner = complex(-max(abs(half_width_m), abs(overrun_m)), half_width_m)
        found.append(
            [
                moved(near, _unit(vector(near, far)) * side)
                for near, far in ((start, end), (end, start))
                for side in (corner, corner.conjugate())
            ]
        )
    return found


def _ring_edges(ring: list[_Corner]) -> list[tuple[_Corner, _Corner]]:
    return list(itertools.pairwise(ring + ring[:1]))


def _unit(direction: complex) -> complex:
    return cmath.rect(1, cmath.phase(direction))


def _fractions(bend_m: float) -> list[float]:
    """Where to cut a curve whose second derivative, over 0 to 1, is at most `bend_m`."""
    count = math.ceil(min(MAX_CURVE_POINTS, 4 + math.sqrt(bend_m / (8 * TOLERANCE_M))))
    return [index / count for index in range(1, count)]
