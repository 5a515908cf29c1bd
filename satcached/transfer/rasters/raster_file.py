"""One raster: what it says of itself, and reading a part of it."""

import contextlib
import hashlib
import os
import re
import shutil
import tempfile
import threading
from datetime import date
from typing import IO

import numpy as np
from rasterio.windows import Window

from satcached.base.errors import Invalid
from satcached.transfer.rasters.bands import Bands, Conversion
from satcached.transfer.rasters.dataset import Dataset, gdal_for, open_dataset
from satcached.transfer.rasters.formats import FoundRaster
from satcached.transfer.rasters.pixels import Pixels
from satcached.transfer.rasters.position import Georeference
from satcached.transfer.tasks import RasterOptions

DIGEST_PIECES, DIGEST_PIECE_BYTES = 64, 16_384
MAX_STRIP_PIXELS = 4096  # wider strips do not fit GDAL's cache, for one block of tiles
UNPACK_PIXELS = 500_000  # at a time

# The last is when the file was written, but OpenDroneMap puts the flight's time there.
_DATE_TAGS = (
    "ACQUISITIONDATETIME",
    "ACQUISITION_DATE",
    "EXIF_DATETIMEORIGINAL",
    "TIFFTAG_DATETIME",
)
_CREDIT_TAGS = ("TIFFTAG_COPYRIGHT", "EXIF_COPYRIGHT", "COPYRIGHT", "ATTRIBUTION")
_TOP_DOWN_DRIVERS = ("PNG", "JPEG", "GIF")  # to go back a row, GDAL starts again at the top


class RasterFile:
    """A raster's position, bands and tags. It keeps nothing open."""

    def __init__(self, found: FoundRaster, options: RasterOptions, samples_a_side: int) -> None:
        self.found = found
        with gdal_for(found.name), open_dataset(found) as dataset:
            self.place = Georeference(dataset, found, options.crs)
            self.bands = Bands(dataset, options.nodata, samples_a_side)
            stated = dataset.tags() | dataset.tags(ns="IMAGERY")
        tags = {name.upper(): value.strip() for name, value in stated.items()}
        self.captured = next(filter(None, (_date(tags.get(name, "")) for name in _DATE_TAGS)), None)
        self.credit: str | None = next(filter(None, map(tags.get, _CREDIT_TAGS)), None)

    def digest(self) -> str:
        """Of its size, place, and pieces from all over it, since the whole may be many GB."""
        size = self.found.path.stat().st_size
        digest = hashlib.sha256(f"{size} {self.place.box}".encode())
        with self.found.path.open("rb") as file:
            for start in range(0, size, max(DIGEST_PIECE_BYTES, size // DIGEST_PIECES)):
                digest.update(os.pread(file.fileno(), DIGEST_PIECE_BYTES, start))
        return digest.hexdigest()


class RasterReader(contextlib.ExitStack):
    """An open raster, for any thread.

    Tiles need squares, and a file that is packed in whole rows would be decoded again for each.
    So its rows are unpacked once, into a temporary file with no name, if `spare_bytes` stay free.
    """

    def __init__(self, raster: RasterFile, conversion: Conversion, spare_bytes: int | None) -> None:
        super().__init__()
        self._raster, self._conversion, self._lock = raster, conversion, threading.Lock()
        self._dataset: Dataset = self.enter_context(open_dataset(raster.found))
        self._unpacked: IO[bytes] | None = None
        self._unpacked_rows = 0
        self.is_cancelled = False
        width, height = raster.place.width, raster.place.height
        has_wide_strips = self._dataset.block_shapes[0][1] > MAX_STRIP_PIXELS
        if spare_bytes is not None and (
            has_wide_strips or raster.found.driver in _TOP_DOWN_DRIVERS
        ):
            folder = os.environ.get("TMPDIR", "/var/tmp")  # /tmp is often memory
            self._first = self._decode(Window(0, 0, 1, 1))
            if shutil.disk_usage(folder).free > width * height * self._first.nbytes + spare_bytes:
                self._unpacked = self.enter_context(tempfile.TemporaryFile(dir=folder))  # noqa: SIM115

    def read(self, window: Window) -> Pixels:
        if self._unpacked is None:
            return self._decode(window)
        self._unpack_to(window.row_off + window.height, self._unpacked)
        shape = (window.height, window.width, len(self._first))
        rows, width = np.empty(shape, self._first.dtype), self._raster.place.width
        for number, row in enumerate(rows, window.row_off):
            start = (number * width + window.col_off) * self._first.nbytes
            os.preadv(self._unpacked.fileno(), [row], start)
        return np.ascontiguousarray(rows.transpose(2, 0, 1))

    def _decode(self, window: Window) -> Pixels:
        with self._lock:
            values, alpha = self._raster.bands.read(self._dataset, window)
        return self._conversion(values, alpha)

    def _unpack_to(self, end: int, file: IO[bytes]) -> None:
        width, height = self._raster.place.width, self._raster.place.height
        while self._unpacked_rows < end:
            if self.is_cancelled:
                raise Invalid("its import was stopped")
            with self._lock:
                top = self._unpacked_rows
                count = min(height - top, max(1, UNPACK_PIXELS // width))
                if top >= end:  # another thread has done it
                    return
                read = self._raster.bands.read(self._dataset, Window(0, top, width, count))
                file.write(np.stack(list(self._conversion(*read)), axis=-1).data)
                file.flush()
                self._unpacked_rows += count


def _date(text: str) -> date | None:
    with contextlib.suppress(ValueError):
        if found := re.match(r"(\d{4})[-:/]?(\d\d)[-:/]?(\d\d)", text):
            return date(*map(int, found.groups()))
    return None
