"""From an autopilot's mission to one line, in the order in which it is flown."""

from collections.abc import Sequence
from typing import NamedTuple

from satcached.geo.tile import LonLat

# As in shapes/missions/mission_items.py. Importing that loads much of what reads files.
DESTINATIONS = {16, 17, 18, 19, 21, 22, 23, 24, 31, 34, 35, 36, 82, 84, 85, 94, 192, 4001}
TAKEOFFS = {22, 24, 84}
RETURN_TO_LAUNCH, DO_JUMP, JUMP_TAG, DO_JUMP_TAG = 20, 177, 600, 601
GLOBAL_FRAMES = {0, 3, 5, 6, 10, 11}
MOST_PASSES = 3  # jumps are no longer taken after this many times the mission's items


class MavlinkItem(NamedTuple):
    command: int
    place: LonLat | None
    jump_to: float | None  # an index, or a tag; for JUMP_TAG, the tag itself


def flown(items: Sequence[MavlinkItem], home: LonLat | None, *, is_ardupilot: bool) -> list[LonLat]:
    """From home on. Each jump is taken once, which covers the leg that closes a loop."""
    tags = {
        item.jump_to: index
        for index, item in reversed(list(enumerate(items)))
        if item.command == JUMP_TAG
    }
    first = int(is_ardupilot)  # its item 0 is home
    points, index, steps, jumped = [home] if home else [], first, 0, set()
    while index < len(items):
        command, place, jump_to = items[index]
        index, steps = index + 1, steps + 1
        if command in (DO_JUMP, DO_JUMP_TAG) and jump_to is not None and index not in jumped:
            jumped.add(index)
            target = jump_to if command == DO_JUMP else tags.get(jump_to, -1)
            if first <= target < len(items) and steps < MOST_PASSES * len(items):
                index = int(target)
        elif command == RETURN_TO_LAUNCH:
            place = home
        elif is_ardupilot and command in TAKEOFFS:  # it takes off from where it is
            place = None
        if place and [place] != points[-1:]:
            points.append(place)
    return [] if points == [home] else points
