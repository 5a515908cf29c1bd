"""The messages by which peers divide the tiles that they all want. See docs/protocol.md."""

import secrets
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Annotated

from msgspec import Meta, Struct

from satcached.config.settings import Zoom
from satcached.geo.tile import Tile

MAX_CLAIM_TILES = 2048
HELD, BUSY, FREE = "h", "b", "-"

Version = Annotated[int, Meta(ge=1, le=1)]
Index = Annotated[int, Meta(ge=0, lt=2**22)]


class ClaimRequest(Struct):
    version: Version
    node: Annotated[str, Meta(min_length=1, max_length=64)]
    tileset: Annotated[str, Meta(max_length=500)] | None
    tiles: Annotated[list[tuple[Zoom, Index, Index]], Meta(max_length=MAX_CLAIM_TILES)]
    claim: bool = False  # the sender will fetch the free ones; otherwise it only asks
    price_per_mb: Annotated[float, Meta(ge=0, le=1e9)] | None = None  # none: prices do not count


class ClaimAnswer(Struct):
    version: Version
    states: Annotated[str, Meta(pattern=r"^[hb-]*$", max_length=MAX_CLAIM_TILES)]  # one a tile


@dataclass(eq=False)
class Claim:
    """The tiles that one job is about to fetch."""

    job: int
    has_turn: Callable[[], bool]
    tiles: set[Tile] = field(default_factory=set)
    is_agreed: bool = False  # until then, a peer that claims the same may win the tie
    lost: set[Tile] = field(default_factory=set)  # to peers; the job has yet to put them aside


@dataclass
class TileClaims:
    """One layer's. `node` is new at each start, so copies of one disk image differ too."""

    node: str = field(default_factory=lambda: secrets.token_hex(8))
    of_jobs: list[Claim] = field(default_factory=list)
