"""Reads the routes and areas in a file of any known kind."""

import io
from pathlib import Path
from typing import IO, Any, NamedTuple

from satcached.base.errors import Invalid, TooLarge
from satcached.config.units import format_size
from satcached.geo.area import Area, AreaError
from satcached.geo.tile import Box
from satcached.shapes.collector import MAX_FILE_BYTES, ShapeCollector
from satcached.shapes.dispatch import FileReader, prj_beside
from satcached.shapes.table import Rows

__all__ = ["MAX_FILE_BYTES", "Rows", "ShapeFile", "read_shapes"]

MAX_PIPED_BYTES = 64_000_000  # What cannot be read twice is held in memory.


class ShapeFile(NamedTuple):
    """What a file held: its shapes as GeoJSON, and what to tell the user about them."""

    format: str
    geometry: dict[str, Any]
    box: Box
    summary: str
    warnings: list[str]


def read_shapes(
    source: bytes | IO[bytes],
    max_bytes: int,
    rows: Rows = "route",
    *,
    name: str | None = None,
    max_zoom: int | None = None,
    buffer_m: float = 0,
) -> ShapeFile:
    """Reads bytes or an open file. Raises Invalid.

    `rows` says what the rows of a table make, and `name` is a hint of the kind. For a .shp that
    was opened by its path, the .prj beside it is read too. Give the job's `max_zoom` and
    `buffer_m` if they are known: a long track is then thinned as far as suits that job.
    """
    if not isinstance(source, bytes) and not source.seekable():
        max_bytes = min(max_bytes, MAX_PIPED_BYTES)
        source = source.read(max_bytes + 1)
    file = io.BytesIO(source) if isinstance(source, bytes) else source
    if (size := file.seek(0, io.SEEK_END)) > max_bytes:
        raise TooLarge(f"The file is over {format_size(max_bytes)}.")
    path = getattr(file, "name", None)
    prj = prj_beside(Path(path)) if isinstance(path, str | Path) else None
    collector = ShapeCollector(max_zoom, buffer_m)
    try:
        kind = FileReader(collector, rows, max_bytes).read(file, size, name, prj=prj)
        if collector.is_empty:
            raise Invalid(" ".join([f"This {kind} file holds no positions.", *collector.warnings]))
        geometry = {"type": "GeometryCollection", "geometries": collector.geometries}
        box = Area.from_geojson(geometry).box
    except AreaError as error:
        raise Invalid(str(error)) from None
    return ShapeFile(kind, geometry, box, collector.summary, collector.warnings)
