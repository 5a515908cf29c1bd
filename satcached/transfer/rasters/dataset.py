"""Opens a raster with GDAL, so that it reaches no network and no other file."""

import contextlib
import os
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import rasterio
from rasterio._err import CPLE_BaseError
from rasterio.errors import CRSError, RasterioError

from satcached.base.errors import Invalid
from satcached.transfer.rasters.formats import FoundRaster, identify, side_files

Dataset = Any  # rasterio has no type annotations

GDAL_ERRORS = (CPLE_BaseError, RasterioError, CRSError)
CACHE_BYTES = 32_000_000
MAX_BLOCK_SAMPLES = 200_000_000  # GDAL holds a whole block in memory

os.environ["PROJ_NETWORK"] = "OFF"  # or PROJ might fetch the grids of a datum


@contextlib.contextmanager
def gdal_for(name: str) -> Iterator[None]:
    """Each thread needs this around its use of GDAL. Errors become Invalid, and name the file."""
    try:
        with rasterio.Env(
            GDAL_CACHEMAX=CACHE_BYTES,
            GDAL_ERROR_ON_LIBJPEG_WARNING=True,  # or the rest of a cut-off JPEG is grey ground
            CPL_VSIL_CURL_ALLOWED_FILENAME="none",
        ):
            yield
    except GDAL_ERRORS as error:
        cause = re.sub(r"/\S*satcached-raster-\w+/", "", str(error.__cause__ or error))
        raise Invalid(f"{name}: it is damaged, or cannot be read ({cause[:300]})") from None
    except OSError as error:  # such as a full disk for temporary files
        raise Invalid(f"{name}: it cannot be read or unpacked ({error.strerror})") from None
    except Invalid as error:
        raise Invalid(f"{name}: {error}") from None


@contextlib.contextmanager
def open_dataset(found: FoundRaster) -> Iterator[Dataset]:
    """GDAL sees a folder that holds only links to the raster and its own side files.

    Overviews are left out: a file of them may be of any format, and they may be out of date.
    """
    with tempfile.TemporaryDirectory(prefix="satcached-raster-") as folder:
        link = Path(folder, _safe_name(found))
        link.symlink_to(found.path.resolve())
        for role, side in side_files(found.path).items():
            if role == ".msk":
                _refuse_unless_tiff(side)
            name = (link.stem if role in (".wld", ".prj") else link.name) + role
            link.with_name(name).symlink_to(side.resolve())
        with rasterio.open(link, driver=found.driver) as dataset:
            # GDAL would open that file, whatever it is, as soon as it looks for a mask.
            if "OVERVIEW_FILE" in map(str.upper, dataset.tags(ns="OVERVIEWS")):
                raise Invalid("it names another file for its overviews, which is not allowed")
            _refuse_huge_blocks(dataset)
            yield dataset


def _safe_name(found: FoundRaster) -> str:
    if found.driver != "SRTMHGT":
        return "raster.img"
    if not (place := re.search(r"[NS]\d\d[EW]\d\d\d", found.name.upper())):
        raise Invalid("it has no position: the name of a .hgt file must give it, as N44W072.hgt")
    return f"{place[0]}.hgt"


def _refuse_huge_blocks(dataset: Dataset) -> None:
    if any(
        rows * columns * dataset.count > MAX_BLOCK_SAMPLES for rows, columns in dataset.block_shapes
    ):
        raise Invalid("it is packed in too large pieces; repack it with `gdal_translate -of COG`")


def _refuse_unless_tiff(mask: Path) -> None:
    """GDAL opens a mask with any driver."""
    if (found := identify(mask, mask.name)) is None or found.driver != "GTiff":
        raise Invalid(f"its mask {mask.name} is not a TIFF")
