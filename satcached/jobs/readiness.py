"""What a job's counts by zoom mean. All that shows readiness takes it from here.

Only the counts are needed, so the answer of a node of any release can be judged.
"""

import itertools
from collections.abc import Iterable, Sequence
from typing import Literal, Protocol

from msgspec import Struct

from satcached.geo.extent import Extent
from satcached.geo.tile import Box

State = Literal["on-board", "gaps", "missing", "unknown"]


class ZoomCoverage(Struct):
    zoom: int
    tiles_total: int
    tiles_present: int
    tiles_absent: int
    tiles_missing: int


class _Held(Struct, kw_only=True):
    state: State
    reason: str | None
    finest_full_zoom: int | None
    tiles_total: int
    tiles_present: int
    tiles_absent: int
    tiles_missing: int
    bytes: int
    age_s: int | None


class LayerCheck(_Held, kw_only=True):
    """`age_s` is that of the oldest tile; `stale` says that it is over the layer's `max_age`."""

    name: str
    stale: bool


class JobCheck(_Held, kw_only=True):
    """A pinned job in the departure check. Its `state` is that of its worst layer."""

    id: str
    name: str | None
    status: str
    layers: list[LayerCheck]


class Readiness(Struct):
    complete: bool  # nothing more can be fetched; some tiles may still be absent
    tiles_total: int
    tiles_present: int
    tiles_absent: int
    finest_full_zoom: int | None
    warning: str | None

    @property
    def has_every_tile(self) -> bool:
        return self.complete and self.tiles_present == self.tiles_total

    @property
    def sentence(self) -> str:
        present, total = self.tiles_present, self.tiles_total
        if not self.complete:
            return f"NOT on board: only {present:,} of {total:,} tiles are here."
        if self.has_every_tile:
            return f"On board: all {present:,} tiles."
        other = self.tiles_absent
        return f"On board: {present:,} tiles. The upstream does not have the other {other:,}."


def assess(zooms: Sequence[ZoomCoverage], tiles_total: int = 0) -> Readiness:
    """`tiles_total` is the job's. An import that broke off wants tiles that no zoom lists."""
    listed = sum(zoom.tiles_total for zoom in zooms)
    total = max(listed, tiles_total)
    present = sum(zoom.tiles_present for zoom in zooms)
    absent = sum(zoom.tiles_absent for zoom in zooms)
    full = (zoom.zoom for zoom in zooms if zoom.tiles_present == zoom.tiles_total)
    finest = max(full, default=None) if total == listed else None
    # An area of which the upstream has nothing at all is not on board.
    complete = present > 0 and present + absent == total
    return Readiness(complete, total, present, absent, finest, _warning(zooms))


class _Counted(Protocol):
    @property
    def complete(self) -> bool: ...
    @property
    def warning(self) -> str | None: ...
    @property
    def tiles_total(self) -> int: ...
    @property
    def zooms(self) -> Sequence[ZoomCoverage]: ...


def of_coverage(coverage: _Counted) -> Readiness:
    """A node's own verdict and warning also count, since sums over layers can hide a gap."""
    found = assess(coverage.zooms, coverage.tiles_total)
    found.complete &= coverage.complete
    found.warning = coverage.warning or found.warning
    return found


def outside_extent(layer: str, extent: Extent, box: Box, max_zoom: int) -> str | None:
    """A warning if the layer's bounds or its coarsest zoom leave out some of a job."""
    if extent.min_zoom > max_zoom:
        return f"Layer {layer} begins at zoom {extent.min_zoom}, so it has no tile in this job."
    if not extent.holds(box, min(max_zoom, extent.max_zoom)):
        return f"The area reaches beyond the bounds of layer {layer}, which has no tiles there."
    return None


def _warning(zooms: Sequence[ZoomCoverage]) -> str | None:
    empty = [zoom for zoom in zooms if zoom.tiles_absent == zoom.tiles_total]
    partial = [zoom for zoom in zooms if 0 < zoom.tiles_absent < zoom.tiles_total]
    gaps = []
    if empty:
        gaps.append(f"has nothing here at zoom {ranges(zoom.zoom for zoom in empty)}")
    if partial:
        absent = sum(zoom.tiles_absent for zoom in partial)
        total = sum(zoom.tiles_total for zoom in partial)
        where = ranges(zoom.zoom for zoom in partial)
        gaps.append(f"lacks {absent:,} of the {total:,} tiles at zoom {where}")
    return f"The upstream {', and '.join(gaps)}." if gaps else None


def ranges(numbers: Iterable[int]) -> str:
    """Such as "3, 15-18"."""
    runs = itertools.groupby(enumerate(sorted(numbers)), lambda pair: pair[1] - pair[0])
    groups = ([number for _, number in run] for _, run in runs)
    return ", ".join(f"{run[0]}-{run[-1]}" if run[1:] else str(run[0]) for run in groups)
