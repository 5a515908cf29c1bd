"""WMS pictures along a moving track, beside MapProxy on the same tiles and the same core."""

import contextlib
import http.client
import io
import itertools
import os
import random
import threading
import time
import urllib.request
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import median

from PIL import Image, ImageChops, ImageStat

from bench import peers
from bench.daemon import Daemon, square
from bench.processes import CLIENT_CORE, SERVER_CORE, cpu_seconds, memory_mb
from bench.report import table
from bench.serve import write_files
from satcached.geo.tile import latitude_of, longitude_of
from satcached.render.encode import JPEG_QUALITY
from satcached.render.painter import MAX_LAYERS, MAX_QUEUED

AREA = square(30, z=16, at=22_000)  # at about 51 degrees north
PIXELS = 1024
TILES_ACROSS = 3.8  # a little finer than the tiles, so that both servers must resample
STEP_TILES = 0.2  # from one picture to the next, both east and south
ROUNDS = 3
ROUND_S = 2
TILE_READS = 1000
TILE_PAUSE_S = 0.003


def run(folder: Path) -> None:
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {CLIENT_CORE})
    try:
        _run(folder)
    finally:
        os.sched_setaffinity(0, cores)


def _run(folder: Path) -> None:
    write_files(folder / "files", AREA)
    with peers.nginx(folder, f"root {folder / 'files'};", CLIENT_CORE) as origin:
        daemon = Daemon(folder / "satcached", f'[upstream]\nurl = "{origin}"')
        with daemon.running(SERVER_CORE):
            daemon.finish(daemon.submit(AREA))
        with (
            daemon.running(SERVER_CORE),
            peers.mapproxy_wms(folder, origin, daemon.store, JPEG_QUALITY) as (mapproxy, parent),
        ):
            idle_mb = memory_mb(daemon.pid)
            rows = _compare(
                daemon.url + "/wms?LAYERS=default", mapproxy + "?LAYERS=tiles", daemon.pid, parent
            )
            rows += [
                ("Tile p99 with no pictures, ms", f"{_tile_p99_ms(daemon):.1f}", ""),
                ("Tile p99 meanwhile, ms", f"{_tile_p99_ms_meanwhile(daemon):.1f}", ""),
                ("Memory before the first picture, MB", f"{idle_mb:.0f}", ""),
                ("Peak memory, MB", f"{memory_mb(daemon.pid, 'VmHWM'):.0f}", ""),
            ]
            _fill_queue(daemon)
            peak_mb = memory_mb(daemon.pid, "VmHWM")
            rows.append(("Peak with a full queue of 2048 pixels, MB", f"{peak_mb:.0f}", ""))
    table(f"WMS: {PIXELS}-pixel JPEGs in EPSG:4326", ["", "satcached", "MapProxy"], rows)


def _compare(our_url: str, their_url: str, pid: int, parent: int) -> list[tuple[str, str, str]]:
    tracks = [_track(our_url), _track(their_url)]
    first = [_get(next(track)) for track in tracks]
    pictures = (Image.open(io.BytesIO(body)) for body in first)
    difference = max(ImageStat.Stat(ImageChops.difference(*pictures)).mean)
    worker = int(Path(f"/proc/{parent}/task/{parent}/children").read_text())
    rounds = [(*_round(tracks[0], pid), *_round(tracks[1], worker)) for _ in range(ROUNDS)]
    ours, our_ms, theirs, their_ms = map(median, zip(*rounds, strict=True))
    return [
        ("Pictures a second", f"{ours:.1f} ({ours / theirs:.1f}x)", f"{theirs:.1f}"),
        ("CPU time for each, ms", f"{our_ms:.0f}", f"{their_ms:.0f}"),
        ("A picture's size, kB", f"{len(first[0]) / 1e3:.0f}", f"{len(first[1]) / 1e3:.0f}"),
        ("Mean difference of the two, of 255", f"{difference:.1f}", ""),
    ]


def _track(url: str, pixels: int = PIXELS) -> Iterator[str]:
    """Across the area, again and again. One crossing has more tiles than are kept decoded."""
    across = TILES_ACROSS * pixels / PIXELS
    steps = int((AREA.x1 - AREA.x0 - across - 2) / STEP_TILES)
    for step in itertools.cycle(range(steps)):
        x, y = (edge + 1 + step * STEP_TILES for edge in (AREA.x0, AREA.y0))
        west, east = longitude_of(x, AREA.z), longitude_of(x + across, AREA.z)
        north, south = latitude_of(y, AREA.z), latitude_of(y + across, AREA.z)
        yield (
            f"{url}&SERVICE=WMS&VERSION=1.3.0&REQUEST=GetMap&STYLES=&CRS=EPSG:4326"
            f"&BBOX={south},{west},{north},{east}&WIDTH={pixels}&HEIGHT={pixels}"
            "&FORMAT=image/jpeg"
        )


def _get(url: str) -> bytes:
    with urllib.request.urlopen(url, timeout=60) as answer:
        body: bytes = answer.read()
        is_picture = answer.headers["Content-Type"].startswith("image/")
        if not is_picture or answer.headers.get("X-Coverage", "1") != "1":
            raise RuntimeError(f"no whole picture: {answer.headers} {body[:300]!r}")
    return body


def _round(track: Iterator[str], pid: int) -> tuple[float, float]:
    """Pictures a second, and the CPU milliseconds of each."""
    began, cpu_s, count = time.monotonic(), cpu_seconds(pid), 0
    while (took_s := time.monotonic() - began) < ROUND_S:
        _get(next(track))
        count += 1
    return count / took_s, (cpu_seconds(pid) - cpu_s) / count * 1000


def _tile_p99_ms(daemon: Daemon) -> float:
    """A reader that pauses, as a map does. One that never did would starve the pictures."""
    times, choose = [], random.Random(1).randint
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", daemon.port)) as connection:
        for _ in range(TILE_READS):
            time.sleep(TILE_PAUSE_S)
            path = f"/tiles/{AREA.z}/{choose(AREA.x0, AREA.x1)}/{choose(AREA.y0, AREA.y1)}"
            began = time.perf_counter()
            connection.request("GET", path)
            answer = connection.getresponse()
            if not answer.read() or answer.status != 200:
                raise RuntimeError(f"{path} answered {answer.status}")
            times.append(time.perf_counter() - began)
    return sorted(times)[TILE_READS * 99 // 100] * 1000


def _tile_p99_ms_meanwhile(daemon: Daemon) -> float:
    done = threading.Event()

    def ask_for_pictures() -> None:
        for url in _track(daemon.url + "/wms?LAYERS=default"):
            if done.is_set():
                return
            _get(url)

    with ThreadPoolExecutor(1) as pool:
        asking = pool.submit(ask_for_pictures)
        try:
            p99_ms = _tile_p99_ms(daemon)
        finally:
            done.set()
        asking.result()
    return p99_ms


def _fill_queue(daemon: Daemon) -> None:
    """The first has the most layers. More of those would only take longer."""
    counts = [MAX_LAYERS] + [2] * (MAX_QUEUED - 1)
    urls = (f"{daemon.url}/wms?LAYERS={','.join(['default'] * count)}" for count in counts)
    with ThreadPoolExecutor(MAX_QUEUED) as pool:
        list(pool.map(_get, [next(_track(url, 2048)) for url in urls]))
