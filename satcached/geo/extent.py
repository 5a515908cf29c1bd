"""The zooms and the bounds within which a layer has tiles."""

import functools
from collections.abc import Iterable
from typing import NamedTuple

from satcached.geo.area import Area
from satcached.geo.cover import cover
from satcached.geo.span import Span
from satcached.geo.tile import MAX_ZOOM, Box, Tile


class Extent(NamedTuple):
    """The zooms and the bounds within which a layer has tiles."""

    min_zoom: int = 0
    max_zoom: int = MAX_ZOOM
    bounds: Box | None = None

    def contains(self, tile: Tile) -> bool:
        z, x, y = tile
        return self.min_zoom <= z <= self.max_zoom and (
            self.bounds is None
            or any(s.x0 <= x <= s.x1 and s.y0 <= y <= s.y1 for s in _spans_of(self.bounds, z))
        )

    def zooms_for(self, min_zoom: int, max_zoom: int) -> range:
        """A request that is wholly too fine gets the finest zoom. One too coarse gets none."""
        first = min(max(min_zoom, self.min_zoom), self.max_zoom)
        return range(first, min(max_zoom, self.max_zoom) + 1)

    def clip(self, spans: Iterable[Span]) -> list[Span]:
        """The parts of `spans` that lie within the bounds."""
        if self.bounds is None:
            return list(spans)
        parts = (s.intersection(edge) for s in spans for edge in _spans_of(self.bounds, s.z))
        return [part for part in parts if part]

    def holds(self, box: Box, z: int) -> bool:
        """Whether the bounds hold every tile of the box at zoom `z`."""
        spans = _spans_of(box, z)
        return sum(span.size for span in self.clip(spans)) == sum(span.size for span in spans)


@functools.lru_cache(maxsize=128)
def _spans_of(box: Box, z: int) -> list[Span]:
    return cover(Area.from_box(box), z)
