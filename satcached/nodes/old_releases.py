"""What nodes of older releases do differently, and how we notice it."""

import math
from collections.abc import Callable, Mapping

import msgspec

from satcached.base.errors import Invalid
from satcached.config.settings import DEFAULT_LAYER
from satcached.geo.tile import Tile
from satcached.media.tile_data import STALE_MAX_AGE_S
from satcached.nodes.frames import Same
from satcached.nodes.inventory import PeerInventoryEntry

TRY_AGAIN_S = 600
# Release 1.0.0 refuses a station's request for an estimate as it does a wrong token.
NO_ESTIMATE = (
    "It runs a release such as 1.0.0, which gives a station no estimate. It still takes jobs."
)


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


def is_of_stale_tiles(frame: Same) -> bool:
    """Release 1.1.0 tells no age, but gives stale tiles a lifetime of their own."""
    return frame.age_s is None and frame.lifetime_s == STALE_MAX_AGE_S


def zooms_of_true_absences(entries: Mapping[Tile, PeerInventoryEntry]) -> set[int]:
    """For an inventory of release 1.0.0, which also calls all beyond its own max_zoom absent."""
    return {tile.z for tile, entry in entries.items() if entry.present}


def lacks_layers(refusal: Invalid) -> bool:
    """Release 1.0.0 has only the default layer, and refuses a job with the field `layers`."""
    return "`layers` is unknown" in str(refusal)


def job_without_layers(body: bytes) -> bytes:
    """The same job for release 1.0.0. Raises Invalid if it needs another layer."""
    job = msgspec.json.decode(body)
    if others := [name for name in job.pop("layers", None) or () if name != DEFAULT_LAYER]:
        raise Invalid(
            "It runs release 1.0.0, which has no layers, so it cannot hold "
            f"{', '.join(others)}. Upgrade it, or send it a job for the default layer alone."
        )
    return msgspec.json.encode(job)
