"""One version of a remote PMTiles archive, and which of its tiles are worth one request."""

import itertools
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from msgspec import Struct

from satcached.base.bounded import BoundedDict
from satcached.geo.extent import Extent
from satcached.geo.tile import MAX_ZOOM, Tile
from satcached.media.tile_data import Validators
from satcached.sources.kinds.remote_file import Version
from satcached.sources.source import MAX_BATCH_TILES, SourceBatch, Wanted
from satcached.tilefiles.placement import stated_bounds
from satcached.tilefiles.pmtiles_index import ByteRange, PmtilesIndex, header_bounds, parse_header

# The headers of a request and its answer take more than this, so such a gap is cheaper to read.
MAX_GAP_BYTES = 400
# About 5 MB. A leaf that is dropped has to cross the link again.
MAX_CACHED_ENTRIES = 200_000
MAX_CACHED_PLACES = 2048


class NotLoaded(Exception):
    """The directory that lists a tile has yet to be read."""


class ArchiveDescription(Struct):
    """What is saved of an archive, so that a restart need not ask for it."""

    header: bytes
    version: Version
    attribution: str | None = None
    encoding: str | None = None


class Archive:
    """One version of a remote archive: its header, and the directories that were read.

    Raises Invalid, or one of DAMAGE.
    """

    def __init__(self, description: ArchiveDescription) -> None:
        self.version = description.version
        self.header = header = parse_header(description.header)
        self.index = PmtilesIndex(header, MAX_CACHED_ENTRIES)
        # Each tile carries the archive's version, so one small request can confirm many.
        self.validators = Validators(f'"{self.version.digest}"' if self.version.is_exact else None)
        self._places = BoundedDict[Tile, ByteRange | None](MAX_CACHED_PLACES)
        end = header["tile_data_offset"] + header["tile_data_length"]
        if self.version.length is not None and end > self.version.length:
            raise EOFError("it is cut off")

    @property
    def extent(self) -> Extent:
        header = self.header
        bounds = stated_bounds({"bounds": header_bounds(header)})
        low, high = min(header["min_zoom"], MAX_ZOOM), min(header["max_zoom"], MAX_ZOOM)
        return Extent(low, high, bounds) if low <= high else Extent(bounds=bounds)

    def is_source_of(self, validators: Validators | None) -> bool:
        return self.version.is_exact and validators == self.validators

    def place_of(self, tile: Tile) -> ByteRange | None:
        """None if it has no such tile. Reads nothing, and may raise NotLoaded."""
        if tile in self._places:
            return self._places[tile]
        try:
            next(self.index.locate(tile))
        except StopIteration as end:
            place: ByteRange | None = end.value if end.value and end.value.length else None
            self._places[tile] = place
            return place
        raise NotLoaded

    def plan(self, wanted: Wanted, max_tile_bytes: int) -> SourceBatch | None:
        def is_current(tile: Tile) -> bool:
            return wanted.is_refresh and self.is_source_of(wanted.validators(tile))

        def is_unlisted(tile: Tile) -> bool:
            try:
                return self.place_of(tile) is None
            except NotLoaded:
                return False

        if is_current(wanted.first) or is_unlisted(wanted.first):
            others = (tile for tile in wanted.others if is_unlisted(tile) or is_current(tile))
            taken = itertools.islice(filter(wanted.is_needed, others), MAX_BATCH_TILES - 1)
            tiles = [wanted.first, *taken]
            current = frozenset(filter(is_current, tiles))
            return ArchiveBatch(tiles, 0, self, {}, current, must_confirm=wanted.is_refresh)
        if self._needs_directory(wanted.first):
            # They wait for the directory and are then planned again, rather than go one by one.
            waiting = filter(wanted.is_needed, filter(self._needs_directory, wanted.others))
            tiles = [wanted.first, *itertools.islice(waiting, MAX_BATCH_TILES - 1)]
            validators = wanted.validators(wanted.first) if wanted.is_refresh else None
            return DirectoryBatch(tiles, 0, validators)
        places = self._neighbours(
            wanted, lambda tile: wanted.is_needed(tile) and not is_current(tile), max_tile_bytes
        )
        if sum(map(len, places.values())) < 2:
            return None
        tiles = [tile for run in places.values() for tile in run]
        return ArchiveBatch(tiles, span_of(places).length, self, dict(sorted(places.items())))

    def _needs_directory(self, tile: Tile) -> bool:
        try:
            self.place_of(tile)
        except NotLoaded:
            return True
        return False

    def _neighbours(
        self, wanted: Wanted, is_needed: Callable[[Tile], bool], max_tile_bytes: int
    ) -> dict[ByteRange, list[Tile]]:
        """Grows a range from the first tile, forward and then back. That tile stays first."""
        located: dict[ByteRange, list[Tile]] = defaultdict(list)
        for tile in dict.fromkeys((wanted.first, *wanted.others)):
            try:
                if (place := self.place_of(tile)) and place.length <= max_tile_bytes:
                    located[place].append(tile)
            except NotLoaded:
                pass
            if not located:  # the first tile cannot be part of a batch
                return {}
        first, ordered = next(iter(located)), sorted(located)
        at, room = bisect_left(ordered, first), MAX_BATCH_TILES
        start, end = first.offset, first.offset + first.length
        taken: dict[ByteRange, list[Tile]] = {}
        for side in (ordered[at:], reversed(ordered[:at])):
            for place in side:
                low, high = place.offset, place.offset + place.length
                gap, size = max(low - end, start - high), max(end, high) - min(start, low)
                if taken and (gap > MAX_GAP_BYTES or size > wanted.max_bytes or not room):
                    break
                needed = (t for t in located[place] if t == wanted.first or is_needed(t))
                if tiles := list(itertools.islice(needed, room)):
                    taken[place], room = tiles, room - len(tiles)
                    start, end = min(start, low), max(end, high)
        return taken


@dataclass
class DirectoryBatch(SourceBatch):
    """Only the first tile is fetched, which loads its directory."""

    validators: Validators | None


@dataclass
class ArchiveBatch(SourceBatch):
    """Either tiles to read, or tiles that are each unchanged or absent."""

    archive: Archive
    places: dict[ByteRange, list[Tile]]  # in the file's order; identical tiles share a place
    unchanged: frozenset[Tile] = frozenset()
    must_confirm: bool = False  # that the archive is still this version


def span_of(places: Iterable[ByteRange]) -> ByteRange:
    edges = [edge for offset, length in places for edge in (offset, offset + length)]
    return ByteRange(min(edges), max(edges) - min(edges))
