"""Writes one zoom of an area as a GeoTIFF. Each tile becomes a tile of the file, unchanged."""

import contextlib
import hashlib
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from sqlite3 import Connection
from typing import NamedTuple

from PIL import Image

from satcached.base.errors import Invalid, NotFound, StoreError
from satcached.config.units import format_count
from satcached.geo.keys import key_of
from satcached.geo.span import Span, frame
from satcached.geo.tile import EQUATOR_M, MAX_ZOOM, Tile, mercator_corner
from satcached.jobs.planning.plan import AreaSpec, make_plan
from satcached.media import media
from satcached.media.tile_data import TileData
from satcached.render import geotiff
from satcached.render.decoded import DecodedTiles
from satcached.render.height_encoding import inner_side
from satcached.sources.encoding import encoding_of, stated_encoding
from satcached.store.jobs import job_rows
from satcached.store.maintenance.backup import snapshot
from satcached.store.tiles import area_queries, metadata, tile_rows
from satcached.tilefiles.served_file import ServedFile
from satcached.transfer.area import size_of
from satcached.transfer.selection import find_job
from satcached.transfer.tasks import Exported, ExportTask, Notice, Progress, Steps

MAX_TILES = 1_000_000  # in the picture's rectangle; the file's index is kept in memory
TIFF_TILE_STEP = 16  # TIFF allows only multiples of this as a tile's side


class ExportTiles(NamedTuple):
    """One layer's tiles, from a store or from a read-only file."""

    read: Callable[[Tile], TileData | None]
    count: Callable[[list[Span]], int]
    tile_pixels: int
    is_vector: bool
    stated_encoding: str | None

    @classmethod
    def of_store(cls, db: Connection) -> "ExportTiles":
        return cls(
            lambda tile: tile_rows.read(db, key_of(tile)),
            lambda spans: sum(each.stored for each in area_queries.count(db, spans).values()),
            metadata.tile_pixels(db),
            metadata.tile_format(db) == metadata.VECTOR,
            stated_encoding(metadata.read(db)),
        )

    @classmethod
    def of_file(cls, file: ServedFile) -> "ExportTiles":
        def read(tile: Tile) -> TileData | None:
            data = file.get(tile)
            return (
                TileData(data, media.sniff(data), hashlib.sha256(data).digest()) if data else None
            )

        def count(spans: list[Span]) -> int:
            """It stops soon after MAX_TILES, which is more than any picture has."""
            found, finest = 0, int(file.described.get("maxzoom", -1))
            held = (span for span in spans if span.z <= finest and file.tiles_in(span, 1))
            for column in (column for span in held for column in span.columns()):
                if (found := found + len(file.tiles_in(column, column.size))) > MAX_TILES:
                    break
            return found

        is_vector = file.described.get("format") == metadata.VECTOR
        return cls(read, count, file.tile_pixels, is_vector, stated_encoding(file.described))


@contextlib.contextmanager
def picture_of(task: ExportTask) -> Iterator["GeoTiffExport"]:
    """The task has a box or a job."""
    zooms, unlisted = task.zooms or (0, MAX_ZOOM), 0
    with contextlib.ExitStack() as stack:
        if task.is_read_only:
            reader = ExportTiles.of_file(stack.enter_context(_served_file(task.layer_file)))
        else:
            reader = ExportTiles.of_store(db := stack.enter_context(snapshot(task.layer_file)))
        if task.box:
            spans = _finest_zoom_held(reader, make_plan(AreaSpec(task.box), *zooms).spans)
        else:
            assert task.job_id
            job = find_job(db, task.job_id)
            every = job_rows.spans(db, job.seq)
            finest = max((span.z for span in every if zooms[0] <= span.z <= zooms[1]), default=None)
            spans = [span for span in every if span.z == finest]
            unlisted = max(0, job.tiles_total - size_of(every))  # an import that broke off
        encoding = encoding_of(task.encoding, reader.stated_encoding).checked()
        yield GeoTiffExport(reader, spans, encoding, unlisted)


def _served_file(path: Path) -> contextlib.closing[ServedFile]:
    try:
        return contextlib.closing(ServedFile(path))
    except (OSError, Invalid) as error:
        raise StoreError(f"{path}: {getattr(error, 'strerror', error)}") from None


def _finest_zoom_held(reader: ExportTiles, spans: list[Span]) -> list[Span]:
    """The finest zoom that has half of its tiles, so that a few stray ones do not decide.

    If there is none, it is the finest that has any.
    """
    with_any: list[Span] = []
    for z in sorted({span.z for span in spans}, reverse=True):
        of_zoom = [span for span in spans if span.z == z]
        held = reader.count(of_zoom)
        if 2 * held >= size_of(of_zoom) or held > MAX_TILES:
            return of_zoom
        if held and not with_any:
            with_any = of_zoom
    return with_any


class GeoTiffExport:
    """The picture of `spans`, which are of one zoom. The rest of their rectangle is left empty.

    `unlisted` more tiles are wanted, in unknown places.
    """

    def __init__(
        self, reader: ExportTiles, spans: list[Span], encoding: str | None, unlisted: int
    ) -> None:
        if reader.is_vector:
            raise Invalid("It has vector tiles, which make no picture.")
        if not spans:
            raise NotFound("No stored tile matches, so there is nothing to export.")
        self._reader, self._encoding, self._unlisted = reader, encoding, unlisted
        self._frame, self.zoom = frame(spans), spans[0].z
        if (count := self._frame.width * self._frame.height) > MAX_TILES:
            raise Invalid(
                f"At zoom {self.zoom} the rectangle around the area has {count:,} tiles, and a "
                f"GeoTIFF may have {MAX_TILES:,}. Give a lower --zoom or a smaller --bbox."
            )
        side = inner_side(reader.tile_pixels) if encoding else reader.tile_pixels
        self._side = -(-side // TIFF_TILE_STEP) * TIFF_TILE_STEP
        self.size = self._frame.width * self._side, self._frame.height * self._side
        self._rows: dict[int, list[range]] = defaultdict(list)
        for column in (column for span in spans for column in span.columns()):
            self._rows[column.x0].append(range(column.y0, column.y1 + 1))
        self.total = size_of(spans)
        self.written = self.corrupt = self.missing = 0

    def write(self, path: Path) -> Steps[Exported]:
        west, north = mercator_corner(Tile(self.zoom, self._frame.x0, self._frame.y0))
        step = EQUATOR_M / (self._side << self.zoom)
        with path.open("wb") as file:
            for _ in geotiff.write_tiled(
                file,
                self._images(),
                mode="F" if self._encoding else "RGBA",
                size=self.size,
                tile_pixels=self._side,
                geotransform=(west, step, 0, north, 0, -step),
            ):
                yield Progress("writing", self.written + self.missing + self.corrupt, self.total)
        if not self.written:
            raise NotFound(f"No tile of zoom {self.zoom} is stored there; try another --zoom.")
        if self._unlisted:
            yield Notice(
                f"The job also lacks {format_count(self._unlisted)} whose places are not known."
            )
        if lacking := self.missing + self.corrupt:
            yield Notice(
                f"The picture lacks {lacking:,} of the area's {self.total:,} tiles; "
                "it is transparent there."
            )
        shape = {"zoom": self.zoom, "width": self.size[0], "height": self.size[1]}
        return Exported(
            written=self.written, corrupt=self.corrupt, missing=self.missing, details=shape
        )

    def _images(self) -> Iterator[Image.Image | None]:
        x0, y0, width, height = self._frame
        columns = [x % (1 << self.zoom) for x in range(x0, x0 + width)]
        for y in range(y0, y0 + height):
            for x in columns:
                if any(y in rows for rows in self._rows.get(x, ())):
                    yield self._image(Tile(self.zoom, x, y))
                else:
                    yield None

    def _image(self, tile: Tile) -> Image.Image | None:
        try:
            if (data := self._reader.read(tile)) is None:
                self.missing += 1
                return None
            # Each tile is used once, so no cache is kept.
            image = DecodedTiles().get(data, self._side, self._encoding)
        except tile_rows.ChecksumError:
            image = None
        if image is None:
            self.corrupt += 1
            return None
        self.written += 1
        return image if self._encoding else image.convert("RGBA")
