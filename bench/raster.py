"""An orthophoto's import beside gdal2tiles, and its memory at ten times the area.

`RASTER_PIXELS` is the side of the first orthophoto, by default 20,000. Both programs make the same
zooms on the same two cores. gdal2tiles writes PNG, its default.
"""

import contextlib
import io
import math
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import rasterio
from PIL import Image
from rasterio.transform import from_origin

from bench import imagery, processes
from bench.report import table

DISK = "/var/tmp"  # the files are too large for memory: 4 GB at the default size
PIXEL_M, ZOOM, COARSEST_ZOOM = 0.053, 21, 12  # in UTM 32 N at 45 degrees, they are alike
CORES = ",".join(map(str, sorted(os.sched_getaffinity(0))[:2]))


class Cost(NamedTuple):
    seconds: float
    cpu_s: float
    peak_mb: float  # of the first process


def run(_: Path) -> None:
    side = int(os.environ.get("RASTER_PIXELS", 20_000))
    larger, zooms = round(side * math.sqrt(10)), f"{COARSEST_ZOOM}-{ZOOM}"
    with tempfile.TemporaryDirectory(prefix="satcached-bench-", dir=DISK) as name:
        folder = Path(name)
        photo = _orthophoto(folder / "photo.tif", side)
        ours = _import(photo, zooms)
        program, out = processes.installed("gdal2tiles.py"), folder / "tiles"
        theirs = _cost(
            program, "-q", "--xyz", "-w", "none", "--processes=2", "-z", zooms, photo, out
        )
        shutil.rmtree(out)
        tenfold = _import(_orthophoto(photo, larger), zooms)
    rows = [
        ("satcached", side, ours, f"{ours.peak_mb:.0f}"),
        ("gdal2tiles", side, theirs, ""),
        ("satcached", larger, tenfold, f"{tenfold.peak_mb:.0f}"),
    ]
    table(
        f"Import of an orthophoto: {theirs.seconds / ours.seconds:.1f} times as fast as gdal2tiles",
        ["Program", "Side, pixels", "Seconds", "CPU, s", "Peak memory, MB"],
        [(who, f"{px:,}", f"{c.seconds:.1f}", f"{c.cpu_s:.1f}", mb) for who, px, c, mb in rows],
    )


def _orthophoto(path: Path, side: int) -> Path:
    """A tiled JPEG GeoTIFF, askew to the map's grid, whose mask cuts off two corners."""
    pictures = [Image.open(io.BytesIO(imagery.tile(ZOOM, x, 0))) for x in range(16)]
    blocks = [np.array(each.convert("RGB")).transpose(2, 0, 1) for each in pictures]
    place = {"crs": "EPSG:32632", "transform": from_origin(640_000, 4_985_000, PIXEL_M, PIXEL_M)}
    packing = {"tiled": True, "compress": "jpeg", "photometric": "ycbcr", "bigtiff": "yes"}
    with (
        rasterio.Env(GDAL_CACHEMAX=64_000_000),
        rasterio.open(path, "w", "GTiff", side, side, 3, dtype="uint8", **place, **packing) as file,
    ):
        for (row, column), window in file.block_windows():
            block = blocks[(5 * row + column) % len(blocks)]
            file.write(block[:, : window.height, : window.width], window=window)
            way = np.add.outer(*(np.arange(*ends, dtype="i4") for ends in window.toranges()))
            file.write_mask(abs(way - side) < 0.8 * side, window=window)
    return path


def _import(photo: Path, zooms: str) -> Cost:
    with tempfile.TemporaryDirectory(dir=photo.parent) as folder:
        config = Path(folder, "satcached.toml")
        config.write_text('[store]\nmax_size = "50GB"\n[layers.survey]\n')
        words = ("import", photo, "--layer", "survey", "--zoom", zooms, "--config", config)
        return _cost(sys.executable, "-m", "satcached", *words)


def _cost(*command: object) -> Cost:
    cpu_before, began, peak_mb = _cpu_seconds(), time.monotonic(), 0.0
    pinned = ["taskset", "-c", CORES, *map(str, command)]
    with subprocess.Popen(pinned, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            with contextlib.suppress(IndexError):  # it has just ended
                peak_mb = processes.memory_mb(process.pid, "VmHWM")
            time.sleep(0.05)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, pinned)
    return Cost(time.monotonic() - began, _cpu_seconds() - cpu_before, peak_mb)


def _cpu_seconds() -> float:
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    return used.ru_utime + used.ru_stime
