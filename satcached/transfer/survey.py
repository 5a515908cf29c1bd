"""A first pass over a file to import, so that it can be refused before anything is changed."""

import contextlib
from collections.abc import Callable, Iterator

from satcached import media
from satcached.errors import BadTile, Invalid
from satcached.formats.tiles.source import MAX_TILE_BYTES, RawTile, Scheme, TileSource
from satcached.geo.span import Span, grown
from satcached.geo.tile import Tile
from satcached.prefetch.plan import MAX_JOB_TILES
from satcached.store.keys import flip
from satcached.store.tileset import METADATA_NAME
from satcached.transfer.importer import MAX_BATCH_TILES, Offer, Parcel

BATCH_BYTES = 1_000_000


class Survey:
    def __init__(
        self, source: TileSource, name: str, scheme: Scheme | None, on_row: Callable[[], None]
    ) -> None:
        self.bad_rows = 0
        self._source = source
        extents: dict[int, Span] = {}
        kinds: set[bool] = set()
        count = size = 0
        for row in source.tiles():
            on_row()
            if (parcel := _plausible(row)) is None:
                self.bad_rows += 1
                continue
            z, x, y, data = parcel
            extents[z] = grown(extents.get(z), Tile(z, x, y))
            count, size = count + 1, size + len(data)
            if count > MAX_JOB_TILES:
                raise Invalid(f"over {MAX_JOB_TILES:,} tiles, more than one import may bring")
            if (kind := media.sniff(data)) and kind.is_vector not in kinds:
                with contextlib.suppress(BadTile):
                    kinds.add(media.check(data).media.is_vector)
        if len(kinds) != 1:
            raise Invalid("it mixes vector and raster tiles" if kinds else "it holds no good tile")
        self.scheme = scheme or _scheme(source, extents[max(extents)])
        self.offer = Offer(
            name=name[:200],
            tiles=count,
            bytes=size,
            vector=kinds.pop(),
            tileset=source.metadata.get(METADATA_NAME, "")[:500] or None,
            extents=[_as_xyz(extents[z], self.scheme) for z in sorted(extents)],
            attribution=source.metadata.get("attribution", "")[:1000] or None,
        )

    def batches(self) -> Iterator[list[Parcel]]:
        batch: list[Parcel] = []
        size = 0
        for z, x, y, data in filter(None, map(_plausible, self._source.tiles())):
            batch.append((z, x, flip(z, y) if self.scheme == "tms" else y, data))
            size += len(data)
            if size >= BATCH_BYTES or len(batch) == MAX_BATCH_TILES:
                yield batch
                batch, size = [], 0
        if batch:
            yield batch


def _plausible(row: RawTile) -> Parcel | None:
    *address, data = row
    if not isinstance(data, bytes) or len(data) > MAX_TILE_BYTES or not media.sniff(data):
        return None
    written = [str(number).removesuffix(".0") for number in address]
    if not all(number.isdecimal() and len(number) < 10 for number in written):
        return None
    z, x, y = map(int, written)
    return (z, x, y, data) if Tile(z, x, y).is_valid else None


def _as_xyz(extent: Span, scheme: Scheme) -> Span:
    if scheme == "xyz":
        return extent
    return extent._replace(y0=flip(extent.z, extent.y1), y1=flip(extent.z, extent.y0))


def _scheme(source: TileSource, finest: Span) -> Scheme:
    """The order that alone puts the tiles in the stated bounds; else the stated or usual one."""
    schemes: tuple[Scheme, ...] = ("tms", "xyz")
    with contextlib.suppress(KeyError, ValueError):
        _, south, _, north = map(float, source.metadata["bounds"].strip("[]").split(","))
        boxes = {scheme: _as_xyz(finest, scheme).box for scheme in schemes}
        fitting = [s for s, box in boxes.items() if box.south < north and south < box.north]
        if len(fitting) == 1:
            return fitting[0]
    stated = source.metadata.get("scheme", "").lower()
    return next((scheme for scheme in schemes if scheme == stated), source.scheme)
