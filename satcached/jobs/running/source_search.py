"""What a job does while its source has not sent any tile: it looks for one that loads.

The job may begin outside the source's area. Until a tile loads, errors cost a tile no try. A wrong
key looks the same, so in a large job ever fewer tiles are asked for, to limit what that costs.
"""

import random
from collections.abc import Iterable

from satcached.base.errors import Unconfirmed
from satcached.geo.tile import Tile

ASKED_IN_FULL = 512
ASKED_PER_HALVING = 128
MAX_REMEMBERED = 1024


class SourceSearch:
    def __init__(self) -> None:
        self.refused: list[Tile] = []
        self.last_error: Unconfirmed | None = None
        self.asked = 0
        self.has_skipped = False

    def note(self, tile: Tile, error: Unconfirmed) -> None:
        self.asked, self.last_error = self.asked + 1, error
        if len(self.refused) < MAX_REMEMBERED:
            self.refused.append(tile)

    def sample(self, tiles: Iterable[Tile]) -> list[Tile]:
        halvings = max(0, self.asked - ASKED_IN_FULL + ASKED_PER_HALVING) // ASKED_PER_HALVING
        self.has_skipped |= halvings > 0
        return [tile for tile in tiles if random.random() < 0.5**halvings]

    def take_refused(self) -> list[Tile]:
        taken, self.refused = self.refused, []
        return taken
