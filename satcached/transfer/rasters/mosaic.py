"""Rasters that are imported together: what they will give, and then their tiles."""

import contextlib
import hashlib
import math
import random
import time
import warnings
from collections.abc import Generator, Iterator
from datetime import date

import numpy as np
from rasterio.errors import NotGeoreferencedWarning

from satcached.base.errors import Invalid
from satcached.geo.span import Span
from satcached.geo.tile import EQUATOR_M, MAX_ZOOM, Box, tile_at
from satcached.jobs.planning.plan import MAX_JOB_COLUMNS, MAX_JOB_TILES
from satcached.media.media import USUAL_PIXELS as SIDE
from satcached.render.height_encoding import ENCODINGS
from satcached.transfer import area
from satcached.transfer.batches import MAX_BATCH_TILES, TileRow
from satcached.transfer.rasters import bands, pyramid
from satcached.transfer.rasters import pixels as px
from satcached.transfer.rasters.dataset import gdal_for
from satcached.transfer.rasters.formats import FoundRaster
from satcached.transfer.rasters.pyramid import Pyramid, Sheet
from satcached.transfer.rasters.raster_file import RasterFile, RasterReader
from satcached.transfer.tasks import Progress, RasterOptions, Steps

SAMPLES_A_SIDE = 12  # of a single file
SAMPLE_TILES = 6
USUAL_TILE_BYTES = 25_000
ZOOM_TOLERANCE = 1.05  # a zoom's pixel may be this much larger than the file's
BATCH_EVERY_S = 1  # so that progress shows, and the daemon knows that the import lives

# Georeference refuses such a file, and a part in memory gets its position after it is made.
warnings.simplefilter("ignore", NotGeoreferencedWarning)


def inspect(found: list[FoundRaster], options: RasterOptions) -> Steps[list[RasterFile]]:
    """In the order of drawing: a finer raster lies on top, and else the later one."""
    rasters, samples_a_side = [], max(2, round(SAMPLES_A_SIDE / math.sqrt(len(found))))
    for each in found:
        rasters.append(RasterFile(each, options, samples_a_side))
        if len(found) > 1:
            yield Progress("reading", len(rasters), len(found))
    return sorted(rasters, key=_own_zoom)


class Mosaic:
    """Rasters as the tiles of one layer. Their place is known at once; all else after `read_as`."""

    def __init__(self, rasters: list[RasterFile], options: RasterOptions) -> None:
        self._rasters, self._options = rasters, options
        own_zoom = _own_zoom(rasters[-1])
        first, self.zoom = options.zooms or (0, own_zoom)
        self._zooms = range(0 if first == self.zoom else first, self.zoom + 1)
        self._drawn_zoom = max(self.zoom, own_zoom - 1)
        self._boxes = [raster.place.box for raster in rasters]
        self._spans = [self._spans_at(z) for z in reversed(self._zooms)]
        self.seems_heights = not options.stretch and any(r.bands.seems_heights for r in rasters)
        if self.seems_heights and not all(raster.bands.may_be_heights for raster in rasters):
            raise Invalid("it mixes pictures and heights; import each into a layer of its own")
        self.modified_at = max(raster.found.path.stat().st_mtime for raster in rasters)
        self.units = sorted({options.unit or raster.bands.unit or "m" for raster in rasters})
        self.stretch: bands.Stretch | None = None

    def read_as(self, encoding: str | None) -> None:
        """As heights in this encoding, or else as pictures."""
        if encoding and encoding not in ENCODINGS:
            raise Invalid("the layer's encoding of heights is not known here")
        self._encoding = encoding
        if not encoding:
            all_bands = [raster.bands for raster in self._rasters]
            self.stretch = self._options.stretch or bands.choose_stretch(all_bands)
        self._sheets = [Sheet(raster, self._conversion(raster)) for raster in self._rasters]
        self._pyramid = Pyramid(self._sheets, self._zooms, self._drawn_zoom, encoding)

    @property
    def warnings(self) -> list[str]:
        names = [raster.found.name for raster in self._rasters if raster.bands.is_alpha_infrared]
        return [
            f"The alpha band of {name} seems to be infrared, so it is unused." for name in names
        ]

    @property
    def tiles(self) -> int:
        """At most, since a tile with no ground is left out."""
        return sum(map(area.size_of, self._spans))

    @property
    def tiles_done(self) -> int:
        """Of `tiles`, with those that were left out."""
        return round(self._pyramid.share_done * self.tiles)

    @property
    def extents(self) -> list[Span]:
        """One for each zoom, rising."""
        return [
            Span(zs[0], min(x0s), max(x1s), min(y0s), max(y1s))
            for zs, x0s, x1s, y0s, y1s in (zip(*s, strict=True) for s in reversed(self._spans))
        ]

    @property
    def box(self) -> Box:
        first = self._boxes[0].west
        turns = [round((first - box.west) / 360) * 360 for box in self._boxes]
        west = min(box.west + turn for box, turn in zip(self._boxes, turns, strict=True))
        east = max(box.east + turn for box, turn in zip(self._boxes, turns, strict=True))
        if east - west >= 360:
            west, east = -180, 180
        south, north = min(b.south for b in self._boxes), max(b.north for b in self._boxes)
        return Box((west + 180) % 360 - 180, south, 180 - (180 - east) % 360, north)

    @property
    def resolution_m(self) -> float:
        """The true size of the coarsest pixel, in the files or in the finest tiles."""
        places = [raster.place for raster in self._rasters]
        sizes = (max(*place.pixel_m, _pixel_m(self.zoom, place.latitude)) for place in places)
        return float(f"{max(sizes):.3g}")

    @property
    def captured(self) -> date | None:
        """The oldest date, if every file has one."""
        dates = [raster.captured for raster in self._rasters if raster.captured]
        return min(dates) if len(dates) == len(self._rasters) else None

    @property
    def credit(self) -> str:
        return "; ".join(dict.fromkeys(raster.credit for raster in self._rasters if raster.credit))

    def digest(self) -> str:
        parts = [self._zooms, self._encoding, *(raster.digest() for raster in self._rasters)]
        return hashlib.sha256(repr(parts).encode()).hexdigest()

    def estimate_bytes(self) -> int:
        """From a few real tiles, and the share of the rasters that has ground."""
        wanted = [(s, w) for s in self._sheets for w in s.raster.bands.windows_on_ground]
        sizes = []
        for sheet, window in random.Random(0).sample(wanted, min(len(wanted), SAMPLE_TILES)):
            raster, pixels = sheet.raster, px.empty(SIDE, bool(self._encoding))
            with gdal_for(raster.found.name), RasterReader(*sheet, None) as reader:
                tile = tile_at(raster.place.middle_of(window), self._drawn_zoom)
                pyramid.draw_tile(raster, reader, tile, tile.z, pixels)
            if px.is_opaque(pixels):
                sizes.append(len(px.as_tile(pixels, self._encoding)))
        share = np.mean([raster.bands.ground_share for raster in self._rasters])
        return int(self.tiles * share * np.mean(sizes or [USUAL_TILE_BYTES]))

    def batches(self, most_bytes: int) -> Generator[list[TileRow]]:
        """A batch is empty if a second has brought no tile."""
        batch: list[TileRow] = []
        size, sent_at, has_ground = 0, time.monotonic(), False
        with contextlib.closing(self._pyramid.tiles()) as made:
            for row in _each_or_none(made):
                is_full = size >= most_bytes // 2 or len(batch) == MAX_BATCH_TILES
                if is_full or time.monotonic() - sent_at >= BATCH_EVERY_S:
                    yield batch
                    batch, size, sent_at = [], 0, time.monotonic()
                if row:
                    batch.append(row)
                    size, has_ground = size + len(row[3]), True
        if not has_ground:
            raise Invalid(f"it has no ground at zoom {self.zoom}: every pixel is clear or a void")
        yield batch

    def _spans_at(self, z: int) -> list[Span]:
        spans = [span for box in self._boxes for span in pyramid.spans(box, z)]
        if all(area.fits_a_job([span]) for span in spans):
            spans = area.union(column for span in spans for column in span.columns())
        # The coarser zooms add a third to the tiles, and as many columns again.
        columns = sum(span.x1 - span.x0 + 1 for span in spans)
        if area.size_of(spans) * 4 / 3 > MAX_JOB_TILES or 2 * columns > MAX_JOB_COLUMNS:
            raise Invalid(
                f"zoom {z} has {area.size_of(spans):,} tiles, more than one import may bring; "
                "give a lower --zoom"
            )
        return spans

    def _conversion(self, raster: RasterFile) -> bands.Conversion:
        own, name, options = raster.bands, raster.found.name, self._options
        if not self._encoding:
            stretch = self.stretch if own.needs_stretch or options.stretch else None
            return bands.as_picture(own, stretch)
        crs = raster.place.crs
        if not (options.unit or own.unit) and crs.is_projected and crs.linear_units_factor[1] != 1:
            raise Invalid(
                f"{name}: its grid is in {crs.linear_units}, and it does not name the unit of its "
                "heights; give --unit ft or --unit m"
            )
        with gdal_for(name):
            conversion = bands.as_heights(own, options.unit or own.unit or "m")
            is_known = conversion(own.sample[np.newaxis], np.ones(own.sample.shape))[-1]
            if is_known.size and not is_known.any():
                raise Invalid("its values are not heights that any ground has")
        return conversion


def _own_zoom(raster: RasterFile) -> int:
    """The coarsest zoom that keeps the raster's detail."""
    ratio = _pixel_m(0, raster.place.latitude) / (raster.place.pixel_m[0] * ZOOM_TOLERANCE)
    return max(0, min(MAX_ZOOM, math.ceil(math.log2(ratio))))


def _pixel_m(z: int, latitude: float) -> float:
    return EQUATOR_M * math.cos(math.radians(latitude)) / (SIDE << z)


def _each_or_none(lists: Iterator[list[TileRow]]) -> Iterator[TileRow | None]:
    for rows in lists:
        yield from rows
        yield None
