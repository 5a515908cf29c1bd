"""The JSON messages between peers. docs/protocol.md defines them."""

from typing import Annotated

from msgspec import Meta, Struct

from satcached.config.settings import Zoom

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
