"""Where a raster lies on the Earth."""

import math
import re

import numpy as np
from numpy.typing import NDArray
from rasterio import warp
from rasterio.control import GroundControlPoint
from rasterio.crs import CRS
from rasterio.transform import Affine, GCPTransformer
from rasterio.windows import Window

from satcached.base.errors import Invalid
from satcached.geo.legs import distance_m
from satcached.geo.tile import EARTH_RADIUS_M, MAX_LATITUDE, METRES_PER_DEGREE, Box, LonLat
from satcached.transfer.rasters.dataset import GDAL_ERRORS, Dataset
from satcached.transfer.rasters.formats import FoundRaster, side_files

Numbers = NDArray[np.float64]

DEGREES, MERCATOR = CRS.from_epsg(4326), CRS.from_epsg(3857)
MAX_PRJ_BYTES = 100_000
EDGE_POINTS = 100


class Georeference:
    """The link between a raster's pixels and the ground. Raises Invalid if it has none."""

    def __init__(self, dataset: Dataset, found: FoundRaster, stated_crs: str | None) -> None:
        self._transform = dataset.transform
        self._points, points_crs = dataset.gcps
        if not self._transform.is_identity:
            self._points, points_crs = [], None
        if self._transform.is_degenerate or (self._transform.is_identity and not self._points):
            raise Invalid("it has no position: no GeoTIFF tags, control points or world file")
        self.crs = _choose_crs(stated_crs, points_crs or dataset.crs, found)
        self.width, self.height = width, height = dataset.width, dataset.height
        across = np.linspace(0, 1, EDGE_POINTS)
        xs, ys = self._on_ground(*np.meshgrid(across * width, across * height))
        self._middle_x = (xs.min() + xs.max()) / 2
        if self.crs.is_geographic and (abs(xs).max() > 361 or abs(ys).max() > 101):
            raise Invalid("its positions are not degrees, as its projection says; give --crs")
        self.box = self._find_box(xs, ys)
        self.latitude, self.pixel_m = self._measure_pixel()

    def in_pixels(self, xs_m: Numbers, ys_m: Numbers) -> tuple[Numbers, Numbers]:
        """The columns and rows of Web Mercator points. They are not finite where it has none."""
        xs, ys = _project(MERCATOR, self.crs, xs_m, ys_m)
        with np.errstate(invalid="ignore"):
            if self.crs.is_geographic:  # its longitudes may go on past 180
                xs = (xs - self._middle_x + 180) % 360 + self._middle_x - 180
            if not self._points:
                columns, rows = ~self._transform @ (xs, ys)
                return columns, rows
        with GCPTransformer(self._points) as transformer:
            rows, columns = transformer.rowcol(xs, ys, op=float)
        return np.array(columns), np.array(rows)

    def of_window(self, window: Window, near_x_m: float) -> Affine | list[GroundControlPoint]:
        """What places this part alone, for a warp to Web Mercator around `near_x_m`.

        That warp gives longitudes within 180 degrees, so others are moved by a whole turn.
        """
        left, top, east = window.col_off, window.row_off, 0.0
        if self.crs.is_geographic:
            longitude = (near_x_m / METRES_PER_DEGREE + 180) % 360 - 180
            east = round((longitude - self._middle_x) / 360) * 360
        if self._points:
            return [
                GroundControlPoint(p.row - top, p.col - left, p.x + east, p.y) for p in self._points
            ]
        return Affine.translation(east, 0) @ self._transform @ Affine.translation(left, top)

    def middle_of(self, window: Window) -> LonLat:
        column, row = window.col_off + window.width / 2, window.row_off + window.height / 2
        lons, lats = _project(self.crs, DEGREES, *self._on_ground(np.r_[column], np.r_[row]))
        return LonLat((lons[0] + 180) % 360 - 180, lats[0])

    def _on_ground(self, columns: Numbers, rows: Numbers) -> tuple[Numbers, Numbers]:
        columns, rows = columns.ravel(), rows.ravel()
        if not self._points:
            xs, ys = self._transform @ (columns, rows)
            return xs, ys
        with GCPTransformer(self._points) as transformer:
            xs, ys = transformer.xy(rows, columns, offset="ul")
        return np.array(xs), np.array(ys)

    def _find_box(self, xs: Numbers, ys: Numbers) -> Box:
        """Its east is past 180 if it crosses the antimeridian."""
        west, south, east, north = warp.transform_bounds(
            self.crs, DEGREES, xs.min(), ys.min(), xs.max(), ys.max(), densify_pts=EDGE_POINTS
        )
        if not math.isfinite(west + south + east + north):
            raise Invalid("its position lies outside its projection")
        if south >= MAX_LATITUDE or north <= -MAX_LATITUDE:
            raise Invalid(f"it lies beyond latitude {MAX_LATITUDE:.2f}, where the map ends")
        width = min(east - west if east > west else east - west + 360, 360)
        west = (west + 180) % 360 - 180
        return Box(west, max(south, -MAX_LATITUDE), west + width, min(north, MAX_LATITUDE))

    def _measure_pixel(self) -> tuple[float, list[float]]:
        """The middle's latitude, and the true lengths of a pixel's sides there, rising."""
        columns, rows = np.array([0, 1, 0]) + self.width / 2, np.array([0, 0, 1]) + self.height / 2
        lons, lats = _project(self.crs, DEGREES, *self._on_ground(columns, rows))
        middle, *beside = map(LonLat, lons.tolist(), lats.tolist())
        if not np.isfinite(lons + lats).all() or middle in beside:
            raise Invalid("its position lies outside its projection")
        latitude = max(-MAX_LATITUDE, min(MAX_LATITUDE, middle.lat))
        return latitude, sorted(distance_m(middle, each) for each in beside)


def _choose_crs(stated: str | None, own: CRS | None, found: FoundRaster) -> CRS:
    crs, side = own, side_files(found.path).get(".prj")
    try:
        if stated:
            crs = CRS.from_epsg(int(stated.upper().removeprefix("EPSG:")))
        elif not own and side and side.stat().st_size <= MAX_PRJ_BYTES:
            crs = CRS.from_wkt(side.read_text(errors="replace"), morph_from_esri_dialect=True)
    except ValueError:
        wrong = f"--crs {stated}" if stated else "its .prj file"
        raise Invalid(f"{wrong} names no known projection; give one as --crs EPSG:32633") from None
    if not crs:
        raise Invalid("it does not name its projection; give it, as --crs EPSG:4326")
    if not (crs.is_geographic or crs.is_projected):
        raise Invalid("it has no position on the Earth, but only a local grid; give --crs")
    radius = re.search(r'(?:SPHEROID|ELLIPSOID)\["[^"]*",([\d.]+)', crs.to_wkt())
    if radius and not math.isclose(float(radius[1]), EARTH_RADIUS_M, rel_tol=0.01):
        raise Invalid(
            f"it is not on the Earth: its globe has a radius of {float(radius[1]):,.0f} m"
        )
    return crs


def _project(source: CRS, target: CRS, xs: Numbers, ys: Numbers) -> tuple[Numbers, Numbers]:
    """A point that the projection cannot show is infinite."""
    try:
        xs, ys = np.array(warp.transform(source, target, xs, ys))
    except GDAL_ERRORS:  # one such point fails them all
        if len(xs) == 1:
            return xs + np.inf, ys + np.inf
        each = [_project(source, target, xs[i : i + 1], ys[i : i + 1]) for i in range(len(xs))]
        xs, ys = np.concatenate(each, axis=1)
    return xs, ys
