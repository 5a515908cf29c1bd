"""The process that draws a job's tiles as one georeferenced JPEG, and prints what it made.

Arguments: the store, the job's id, the picture's path.
"""

import contextlib
import math
import os
import sqlite3
import sys
from collections.abc import Iterator
from pathlib import Path
from sqlite3 import Connection
from typing import NamedTuple

from PIL import Image

from satcached.base import disk
from satcached.base.errors import NotFound
from satcached.geo.keys import key_of
from satcached.geo.span import Span, frame
from satcached.geo.tile import EQUATOR_M, Tile, mercator_corner
from satcached.media import media
from satcached.store.db.connections import connect_for_reading
from satcached.store.jobs import job_rows
from satcached.store.tiles import metadata, tile_rows

# Pillow holds 4 bytes a pixel: with the interpreter, this stays under 100 MB.
MAX_PIXELS = 4096 * 4096
MAX_SIDE = 65_500  # JPEG's own limit
NO_TILE = (96, 96, 96)
QUALITY = 90
# A world file has no room for the projection, so GDAL reads it from this sidecar.
PROJECTION = "<PAMDataset><SRS>EPSG:3857</SRS></PAMDataset>\n"


class Canvas(NamedTuple):
    corner: Tile
    columns: int
    rows: int
    tile_pixels: int
    shrink: int = 1

    @property
    def size(self) -> tuple[int, int]:
        cell = self.tile_pixels / self.shrink
        return math.ceil(self.columns * cell), math.ceil(self.rows * cell)

    @property
    def fits(self) -> bool:
        return math.prod(self.size) <= MAX_PIXELS and max(self.size) <= MAX_SIDE

    def cell(self, tile: Tile) -> tuple[int, int, int, int]:
        """The pixel box of a tile; empty when several tiles share one pixel."""
        column, row = (tile.x - self.corner.x) % (1 << tile.z), tile.y - self.corner.y
        left, top, right, bottom = (
            math.ceil(edge * self.tile_pixels / self.shrink)
            for edge in (column, row, column + 1, row + 1)
        )
        return left, top, right, bottom

    def world_file(self) -> str:
        """Pixel size, two rotations, then the centre of the first pixel, in metres."""
        pixel = EQUATOR_M / (1 << self.corner.z) / self.tile_pixels * self.shrink
        west, north = mercator_corner(self.corner)
        values = (pixel, 0, 0, -pixel, west + pixel / 2, north - pixel / 2)
        return "".join(f"{value:.10f}\n" for value in values)


def stitch(db: Connection, job_id: str, path: Path) -> str:
    spans, canvas = _choose(db, job_rows.get(db, job_id))
    picture = Image.new("RGB", canvas.size, NO_TILE)
    for tile, data in _stored(db, spans):
        left, top, right, bottom = canvas.cell(tile)
        size = (right - left, bottom - top)
        if all(size):
            with media.open_image(data) as image:
                image.draft("RGB", size)
                part = image.convert("RGBA").resize(size, Image.Resampling.BOX)
            picture.paste(part, (left, top), part)
    _save(picture, canvas, path)
    scale = (
        f"scaled down {canvas.shrink} times (1:{canvas.shrink})"
        if canvas.shrink > 1
        else "full size"
    )
    width, height = canvas.size
    return f"{path.name}, {width} x {height} pixels, zoom {canvas.corner.z}, {scale}, EPSG:3857"


def _choose(db: Connection, job: job_rows.Job) -> tuple[list[Span], Canvas]:
    """The finest zoom that fits at full size; failing that, the coarsest, scaled down."""
    chosen = None
    for z, _ in reversed(job_rows.tiles_by_zoom(db, job.seq)):
        spans = job_rows.spans(db, job.seq, z)
        sample = next(_stored(db, spans), None)
        if sample is None:
            continue
        if media.pixel_width(sample[1]) is None:
            raise NotFound("A picture cannot be made from vector tiles.")
        sizes = (media.tile_size(data) for _, data in _stored(db, spans))
        tile_pixels = next(filter(None, sizes), None) or metadata.tile_pixels(db)
        x, y, columns, rows = frame(spans)
        chosen = spans, Canvas(Tile(z, x, y), columns, rows, tile_pixels)
        if chosen[1].fits:
            break
    if chosen is None:
        raise NotFound("None of the job's tiles is stored.")
    spans, canvas = chosen
    while not canvas.fits:
        canvas = canvas._replace(shrink=canvas.shrink * 2)
    return spans, canvas


def _stored(db: Connection, spans: list[Span]) -> Iterator[tuple[Tile, bytes]]:
    for span in spans:
        for tile in span.tiles():
            with contextlib.suppress(tile_rows.ChecksumError):
                if row := tile_rows.read(db, key_of(tile)):
                    yield tile, row.data


def _save(picture: Image.Image, canvas: Canvas, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.with_suffix(".jgw").write_text(canvas.world_file())
    path.with_name(f"{path.name}.aux.xml").write_text(PROJECTION)
    with disk.atomic_write(path) as draft:
        picture.save(draft, "JPEG", quality=QUALITY)


def main(store: str, job_id: str, path: str) -> int:
    os.nice(10)  # leave the CPU to the navigation software
    try:
        print(stitch(connect_for_reading(Path(store)), job_id, Path(path)))
    except NotFound as error:
        print(error)
        return 1
    except (OSError, sqlite3.Error) as error:
        print(f"The picture cannot be made: {error}")
        return os.EX_IOERR if getattr(error, "errno", None) else 1
    return 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
