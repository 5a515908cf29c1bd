"""What every kind of tile file offers."""

from collections.abc import Iterator
from typing import Literal, Protocol

Scheme = Literal["xyz", "tms"]
# Zoom, column, row and bytes, just as the file has them: any may be nonsense.
RawTile = tuple[object, object, object, object]

MAX_TILE_BYTES = 2_500_000


class TileSource(Protocol):
    metadata: dict[str, str]
    scheme: Scheme  # the row order that this kind of file usually has

    def tiles(self) -> Iterator[RawTile]:
        """May be called again. Raises Invalid if the file is damaged."""
