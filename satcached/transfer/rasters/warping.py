"""Draws a raster on the Web Mercator grid."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from rasterio.enums import Resampling
from rasterio.io import MemoryFile
from rasterio.transform import Affine
from rasterio.vrt import WarpedVRT
from rasterio.windows import Window

from satcached.geo.tile import EQUATOR_M
from satcached.media.media import USUAL_PIXELS
from satcached.transfer.rasters import pixels as px
from satcached.transfer.rasters.dataset import Dataset
from satcached.transfer.rasters.pixels import Pixels
from satcached.transfer.rasters.position import MERCATOR, Georeference

MAX_WINDOW_PIXELS = 2_500_000  # bounds the memory, however the raster is turned or scaled
GRID_POINTS = 9
# GDAL interpolates positions to within this part of a raster's pixel. On a slope, a small shift
# is already a step of height.
PICTURE_TOLERANCE, HEIGHT_TOLERANCE = 0.02, 0.00001


class MapPart(NamedTuple):
    """A rectangle in the pixels of a zoom's whole map. It may lie east of the antimeridian."""

    z: int
    left: int
    top: int
    width: int
    height: int

    @property
    def transform(self) -> Affine:
        size, half = EQUATOR_M / (USUAL_PIXELS << self.z), EQUATOR_M / 2
        return Affine(size, 0, self.left * size - half, 0, -size, half - self.top * size)

    def intersection(self, other: "MapPart") -> "MapPart | None":
        left, top = max(self.left, other.left), max(self.top, other.top)
        width = min(self.left + self.width, other.left + other.width) - left
        height = min(self.top + self.height, other.top + other.height) - top
        return MapPart(self.z, left, top, width, height) if width > 0 and height > 0 else None

    def view(self, pixels: Pixels, part: "MapPart") -> Pixels:
        """Where `part` lies in this one's pixels."""
        left, top = part.left - self.left, part.top - self.top
        return pixels[:, top : top + part.height, left : left + part.width]

    def halves(self) -> tuple["MapPart", "MapPart"]:
        if self.width > self.height:
            west = self._replace(width=self.width // 2)
            return west, self._replace(left=self.left + west.width, width=self.width - west.width)
        north = self._replace(height=self.height // 2)
        return north, self._replace(top=self.top + north.height, height=self.height - north.height)


def draw(
    place: Georeference, read: Callable[[Window], Pixels], part: MapPart, onto: Pixels
) -> None:
    """Lays the raster over `onto`, which holds the pixels of `part`."""
    across = np.linspace(0.5, part.width - 0.5, GRID_POINTS)
    down = np.linspace(0.5, part.height - 0.5, GRID_POINTS)
    xs_m, ys_m = part.transform * tuple(each.ravel() for each in np.meshgrid(across, down))
    columns, rows = place.in_pixels(xs_m, ys_m)
    if not (is_shown := np.isfinite(columns) & np.isfinite(rows)).any():
        return
    shrink = _shrink(place, part)
    # The margin holds the resampling's reach, and the curve between the grid's points.
    columns, rows = columns[is_shown], rows[is_shown]
    margin = 2 + math.ceil(max(shrink) + max(np.ptp(columns), np.ptp(rows)) / 100)
    left, top = math.floor(columns.min()) - margin, math.floor(rows.min()) - margin
    right, bottom = math.ceil(columns.max()) + margin, math.ceil(rows.max()) + margin
    is_inside = min(left, top, place.width - right, place.height - bottom) >= 0 and is_shown.all()
    left, top = max(left, 0), max(top, 0)
    width, height = min(right, place.width) - left, min(bottom, place.height) - top
    if width <= 0 or height <= 0:
        return
    if width * height > MAX_WINDOW_PIXELS and part.width * part.height > 1:
        for half in part.halves():
            draw(place, read, half, part.view(onto, half))
        return
    source = read(window := Window(left, top, width, height))
    tolerance = PICTURE_TOLERANCE if source.dtype == np.uint8 else HEIGHT_TOLERANCE

    def warped(bands: Pixels, resampling: Resampling = Resampling.bilinear) -> Pixels:
        with (
            _in_memory(bands, place.of_window(window)) as dataset,
            WarpedVRT(
                dataset,
                src_crs=place.crs,
                crs=MERCATOR,
                transform=part.transform,
                width=part.width,
                height=part.height,
                resampling=resampling,
                tolerance=tolerance,
                # GDAL would guess these for each piece, and blur each piece differently.
                XSCALE=1 / shrink[0],
                YSCALE=1 / shrink[1],
            ) as view,
        ):
            return np.asarray(view.read())

    if not source[-1].any():
        return
    if is_inside and px.is_opaque(source):
        onto[:-1], onto[-1] = warped(source[:-1]), px.OPAQUE
        return
    alpha = warped(source[-1:], Resampling.nearest)[0]
    if px.is_opaque(source):
        drawn = np.concatenate([warped(source[:-1]) * (alpha > 0), [alpha]])
    else:
        weighted = source.astype("float32")
        weighted[-1] /= px.OPAQUE
        weighted[:-1] *= weighted[-1]
        weighted = warped(weighted)
        drawn = px.from_weighted(weighted[:-1], weighted[-1], alpha)
    px.lay_over(drawn, onto)


@contextlib.contextmanager
def _in_memory(bands: Pixels, placing: dict[str, Any]) -> Iterator[Dataset]:
    count, height, width = bands.shape
    plain = {"interleave": "band", "photometric": "minisblack", "blockysize": 64}
    with MemoryFile() as file:
        with file.open("GTiff", width, height, count, dtype=bands.dtype, **plain, **placing) as new:
            new.write(bands)
        with file.open() as dataset:
            yield dataset


def _shrink(place: Georeference, part: MapPart) -> tuple[float, float]:
    """How many of the raster's columns and rows one pixel of the part covers; at least 1."""
    middle = (np.array([0, 0.1, 0]) + part.width // 2, np.array([0, 0, 0.1]) + part.height // 2)
    with np.errstate(invalid="ignore"):
        steps = [
            10 * math.hypot(*(a[1:] - a[0])) for a in place.in_pixels(*part.transform * middle)
        ]
    across, down = (step if 1 < step < math.inf else 1.0 for step in steps)
    return across, down
