"""What every kind of tile file offers."""

import json
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Literal, NamedTuple

from satcached.base.errors import Invalid

Scheme = Literal["xyz", "tms"]
# Zoom, column, row and bytes, just as the file has them: any may be nonsense.
RawTile = tuple[object, object, object, object]

MAX_TILE_BYTES = 2_500_000
WEB_MERCATOR_CODES = ("3857", "900913", "3785", "102100", "102113")


class RowOrder(NamedTuple):
    """`certainty` is "always" if no tool writes the other order, and "usual" if nothing says."""

    scheme: Scheme
    reason: str
    certainty: Literal["always", "stated", "usual"]


class TileSource(ABC):
    def __init__(self, row_order: RowOrder) -> None:
        self.row_order = row_order
        self.label = ""  # the row order that its metadata names, if that is worth anything
        self.metadata: dict[str, str] = {}  # as the rows of MBTiles
        self.warnings: list[str] = []

    @abstractmethod
    def tiles(self) -> Iterator[RawTile]:
        """May be called again. Raises Invalid if the file is damaged."""


def as_rows(document: object) -> dict[str, str]:
    """JSON metadata as the rows of MBTiles, which keeps `vector_layers` inside `json`."""
    if not isinstance(document, dict):
        raise ValueError("not a JSON object")
    rows = {
        name: value if isinstance(value, str) else json.dumps(value)
        for name, value in document.items()
        if value is not None
    }
    if "vector_layers" in rows:
        rows["json"] = f'{{"vector_layers": {rows.pop("vector_layers")}}}'
    return rows


def other_grid(
    evidence: str, remedy: str = "make them again with `gdal2tiles -p mercator`"
) -> Invalid:
    return Invalid(f"its tiles are not on the Web Mercator grid ({evidence}); {remedy}")
