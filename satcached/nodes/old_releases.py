"""What nodes of older releases do differently, and how we notice it."""

import math
from collections.abc import Callable, Mapping

from satcached.geo.tile import Tile
from satcached.nodes.inventory import PeerInventoryEntry

TRY_AGAIN_S = 600


class NewerRoute:
    """Whether one node has a route that release 1.0.0 lacks, such as batches or claims.

    A node that refused it is tried again later, since it may have been upgraded.
    """

    def __init__(self, monotonic: Callable[[], float]) -> None:
        self._now = monotonic
        self._lacking_until = -math.inf

    @property
    def may_exist(self) -> bool:
        return self._now() >= self._lacking_until

    def note_refused(self) -> None:
        self._lacking_until = self._now() + TRY_AGAIN_S


def lacks_claims(status: int) -> bool:
    """It has no such route, or speaks another version. A 401 is about our token."""
    return 400 <= status < 500 and status != 401


def zooms_of_true_absences(entries: Mapping[Tile, PeerInventoryEntry]) -> set[int]:
    """For an inventory of release 1.0.0, which also calls all beyond its own max_zoom absent."""
    return {tile.z for tile, entry in entries.items() if entry.present}
