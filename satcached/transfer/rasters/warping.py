"""Draws a raster on the Web Mercator grid."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from rasterio.enums import Resampling
from rasterio.io import MemoryFile
from rasterio.transform import Affine
from rasterio.vrt import WarpedVRT
from rasterio.warp import reproject
from rasterio.windows import Window

from satcached.geo.tile import EQUATOR_M
from satcached.media.media import USUAL_PIXELS
from satcached.transfer.rasters import pixels as px
from satcached.transfer.rasters.dataset import Dataset
from satcached.transfer.rasters.pixels import Pixels
from satcached.transfer.rasters.position import MERCATOR, Georeference

MAX_WINDOW_PIXELS = 2_500_000  # bounds the memory, however the raster is turned or scaled
MAX_EDGE_PIXELS = 400_000  # of a window with clear pixels, which takes far more time and memory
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


class _Warp(NamedTuple):
    """The way from a window of a raster to a part of the map."""

    place: Georeference
    window: Window
    part: MapPart
    shrink: tuple[float, float]
    is_inside: bool  # the raster reaches beyond the part on all sides

    def draw(self, source: Pixels, onto: Pixels) -> None:
        tolerance = PICTURE_TOLERANCE if source.dtype == np.uint8 else HEIGHT_TOLERANCE
        is_opaque = px.is_opaque(source)
        if is_opaque and self.is_inside:
            onto[:-1], onto[-1] = self._apply(source[:-1], tolerance), px.OPAQUE
            return
        alpha = self._apply(source[-1:], tolerance, Resampling.nearest)[0]
        if is_opaque:
            drawn = np.concatenate([self._apply(source[:-1], tolerance) * (alpha > 0), [alpha]])
        else:
            weighted = source.astype("float32")
            weighted[-1] /= px.OPAQUE
            weighted[:-1] *= weighted[-1]
            weighted = self._apply(weighted, tolerance)
            drawn = px.from_weighted(weighted[:-1], weighted[-1], alpha)
        px.lay_over(drawn, onto)

    def _apply(self, bands: Pixels, tolerance: float, how: int = Resampling.bilinear) -> Pixels:
        part, crs = self.part, self.place.crs
        middle_x, _ = part.transform @ (part.width / 2, 0)
        placing = self.place.of_window(self.window, middle_x)
        # GDAL would guess the scales for each piece, and blur each piece differently.
        options = {"resampling": how, "XSCALE": 1 / self.shrink[0], "YSCALE": 1 / self.shrink[1]}
        if not isinstance(placing, Affine):
            result = np.zeros((len(bands), part.height, part.width), bands.dtype)
            target = {"dst_crs": MERCATOR, "dst_transform": part.transform}
            reproject(bands, result, gcps=placing, src_crs=crs, **target, **options)
            return result
        # Only this way takes a tolerance, but it takes no control points.
        options |= {"crs": MERCATOR, "transform": part.transform, "tolerance": tolerance}
        with (
            _in_memory(bands, placing) as dataset,
            WarpedVRT(dataset, crs, width=part.width, height=part.height, **options) as view,
        ):
            return np.asarray(view.read())


def draw(
    place: Georeference, read: Callable[[Window], Pixels], part: MapPart, onto: Pixels
) -> None:
    """Lays the raster over `onto`, which holds the pixels of `part`."""
    if (warp := _plan(place, part)) is None:
        return
    size = warp.window.width * warp.window.height if part.width * part.height > 1 else 0
    if size <= MAX_WINDOW_PIXELS:
        source = read(warp.window)
        if not source[-1].any():
            return
        if size <= MAX_EDGE_PIXELS or px.is_opaque(source):
            warp.draw(source, onto)
            return
        del source
    for half in part.halves():
        draw(place, read, half, part.view(onto, half))


def _plan(place: Georeference, part: MapPart) -> _Warp | None:
    """None if the part holds nothing of the raster."""
    across = np.linspace(0.5, part.width - 0.5, GRID_POINTS)
    down = np.linspace(0.5, part.height - 0.5, GRID_POINTS)
    xs_m, ys_m = part.transform @ tuple(each.ravel() for each in np.meshgrid(across, down))
    columns, rows = place.in_pixels(xs_m, ys_m)
    if not (is_shown := np.isfinite(columns) & np.isfinite(rows)).any():
        return None
    columns, rows, shrink = columns[is_shown], rows[is_shown], _shrink(place, part)
    # The margin holds the resampling's reach, and the curve between the grid's points.
    margin = 2 + math.ceil(max(shrink) + max(np.ptp(columns), np.ptp(rows)) / 100)
    left, top = math.floor(columns.min()) - margin, math.floor(rows.min()) - margin
    right, bottom = math.ceil(columns.max()) + margin, math.ceil(rows.max()) + margin
    is_inside = min(left, top, place.width - right, place.height - bottom) >= 0 and is_shown.all()
    left, top = max(left, 0), max(top, 0)
    width, height = min(right, place.width) - left, min(bottom, place.height) - top
    if width <= 0 or height <= 0:
        return None
    return _Warp(place, Window(left, top, width, height), part, shrink, bool(is_inside))


@contextlib.contextmanager
def _in_memory(bands: Pixels, transform: Affine) -> Iterator[Dataset]:
    count, height, width = bands.shape
    layout = {"interleave": "band", "photometric": "minisblack", "blockysize": 64}
    with MemoryFile() as file:
        with file.open(
            "GTiff", width, height, count, None, transform, bands.dtype, **layout
        ) as new:
            new.write(bands)
        with file.open() as dataset:
            yield dataset


def _shrink(place: Georeference, part: MapPart) -> tuple[float, float]:
    """How many of the raster's columns and rows one pixel of the part covers; at least 1."""
    middle = (np.array([0, 0.1, 0]) + part.width // 2, np.array([0, 0, 0.1]) + part.height // 2)
    with np.errstate(invalid="ignore"):
        steps = [
            10 * math.hypot(*(a[1:] - a[0])) for a in place.in_pixels(*part.transform @ middle)
        ]
    across, down = (step if 1 < step < math.inf else 1.0 for step in steps)
    return across, down
