"""A first pass over a file to import, so that it can be refused before anything is changed."""

import contextlib
from collections.abc import Callable, Iterator

import msgspec

from satcached.base.errors import BadTile, Invalid
from satcached.base.jsontext import load_json
from satcached.geo.keys import flip
from satcached.geo.span import Span, grown
from satcached.geo.tile import Box, Tile
from satcached.jobs.planning.plan import MAX_JOB_TILES
from satcached.media import media
from satcached.store.tiles.metadata import MAX_VECTOR_LAYERS
from satcached.store.tiles.tileset import METADATA_NAME
from satcached.tilefiles.source import MAX_TILE_BYTES, RawTile, RowOrder, Scheme, TileSource
from satcached.transfer import area, row_order
from satcached.transfer.header import (
    MAX_BATCH_TILES,
    MAX_LAYERS_BYTES,
    AreaSize,
    ImportHeader,
    TileRow,
    VectorLayer,
)
from satcached.transfer.read_ahead import BATCH_BYTES


class ImportScan:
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
            if (tile_row := _plausible(row)) is None:
                self.bad_rows += 1
                continue
            z, x, y, data, kind = tile_row
            seen = extents.get(z)
            if not (seen and seen.x0 <= x <= seen.x1 and seen.y0 <= y <= seen.y1):
                extents[z] = grown(seen, Tile(z, x, y))
            count, size = count + 1, size + len(data)
            if count > MAX_JOB_TILES:
                raise Invalid(f"over {MAX_JOB_TILES:,} tiles, more than one import may bring")
            if kind.is_vector not in kinds:
                with contextlib.suppress(BadTile):
                    kinds.add(media.check(data).media.is_vector)
        if len(kinds) != 1:
            raise Invalid("it mixes vector and raster tiles" if kinds else "it holds no good tile")
        if scheme:
            self.row_order = RowOrder(scheme, "--scheme says so", "stated")
        else:
            self.row_order = row_order.choose(source, extents[max(extents)])
        self.scheme = self.row_order.scheme
        self.area = found = area.read(source.metadata)
        is_vector = kinds.pop()
        self.header = ImportHeader(
            name=((found and found.name) or name)[:200],
            tiles=count,
            bytes=size,
            vector=is_vector,
            tileset=source.metadata.get(METADATA_NAME, "")[:500] or None,
            extents=[row_order.as_xyz(extents[z], self.scheme) for z in sorted(extents)],
            attribution=source.metadata.get("attribution", "")[:1000] or None,
            area=AreaSize(found.tiles, found.unlisted, found.bbox) if found else None,
            vector_layers=_vector_layers(source) if is_vector else [],
        )
        self.warnings = source.warnings

    @property
    def box(self) -> Box:
        """Of the finest zoom, since a coarse tile reaches far beyond the place."""
        return max(self.header.extents).box

    def batches(self, most_bytes: int = BATCH_BYTES) -> Iterator[list[TileRow]]:
        """A tile that is larger than `most_bytes` makes a batch of its own."""
        batch: list[TileRow] = []
        size = 0
        for z, x, y, data, kind in filter(None, map(_plausible, self._source.tiles())):
            data = _portable(data) if kind is media.ZLIB_VECTOR else data
            if batch and (size + len(data) > most_bytes or len(batch) == MAX_BATCH_TILES):
                yield batch
                batch, size = [], 0
            batch.append((z, x, flip(z, y) if self.scheme == "tms" else y, data))
            size += len(data)
        if batch:
            yield batch


def _plausible(row: RawTile) -> tuple[int, int, int, bytes, media.Media] | None:
    z, x, y, data = row
    if not isinstance(data, bytes) or len(data) > MAX_TILE_BYTES or not (kind := media.sniff(data)):
        return None
    if not (isinstance(z, int) and isinstance(x, int) and isinstance(y, int)):
        written = [str(number).removesuffix(".0") for number in (z, x, y)]
        if not all(number.isdecimal() and len(number) < 10 for number in written):
            return None
        z, x, y = map(int, written)
    return (z, x, y, data, kind) if Tile(z, x, y).is_valid else None


def _portable(data: bytes) -> bytes:
    """Other programs that read the store, and daemons of release 1.0.0, do not know zlib."""
    with contextlib.suppress(BadTile):  # the store then leaves it out
        return media.without_zlib(data)
    return data


def _vector_layers(source: TileSource) -> list[VectorLayer]:
    """A layer whose description makes no sense is later listed by its name alone."""
    layers = []
    with contextlib.suppress(Invalid, LookupError, TypeError, UnicodeError):
        for layer in load_json(source.metadata["json"].encode())["vector_layers"]:
            with contextlib.suppress(msgspec.ValidationError):
                layers.append(msgspec.convert(layer, VectorLayer, strict=False))
    if len(msgspec.json.encode(layers)) > MAX_LAYERS_BYTES:
        source.warnings.append("Its vector layers have too many fields, so none is kept.")
        return []
    return layers[:MAX_VECTOR_LAYERS]
