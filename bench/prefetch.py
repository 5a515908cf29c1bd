"""Prefetch with no limit from a local nginx, beside mapproxy-seed, and what it does to a client."""

import math
import shutil
import time
from pathlib import Path
from statistics import median

from bench import load, peers, processes
from bench.daemon import Daemon, square
from bench.processes import CLIENT_CORE, SERVER_CORE
from bench.report import table
from bench.serve import write_files

SIDE = 141
AREA = square(SIDE)
PROGRAMS = ("satcached", "mapproxy-seed", "mapproxy-seed with `bulk_meta_tiles`")
LONGEST_S = 900
ROUNDS = 3
READ_ROUNDS = 5
READ_S = 2
POLL_S = 0.05


def run(folder: Path) -> None:
    files = folder / "files"
    write_files(files, AREA)
    # Any tile at all, for a prefetch that outlasts the measurement.
    any_tile = f"root {files}; try_files $uri /14/8000/8000.jpg;"
    with peers.nginx(folder, any_tile, core=None) as origin:
        rounds = [_rates(folder, origin) for _ in range(ROUNDS)]
    ours, *theirs = (round(median(rates)) for rates in zip(*rounds, strict=True))
    table(
        f"Prefetch of {AREA.size:,} tiles, with the start",
        ["Program", "Tiles a second", "satcached is"],
        [
            (name, f"{rate:,}", f"{ours / rate:.2f}x")
            for name, rate in zip(PROGRAMS, (ours, *theirs), strict=True)
        ],
    )
    with peers.nginx(folder, any_tile, CLIENT_CORE) as origin:
        table(
            "One client during a prefetch, with satcached on one core",
            ["p99", "Errors", "Tiles prefetched a second", "Peak memory"],
            [_read_during_prefetch(folder / "satcached", origin)],
        )


def _rates(folder: Path, origin: str) -> list[float]:
    """No program is pinned. In bulk, mapproxy-seed is credited with its tiles beyond the area."""
    in_bulk = square(math.ceil(SIDE / 8) * 8)
    return [
        AREA.size / _prefetch(folder / "satcached", origin),
        AREA.size / peers.seed(folder, origin, AREA, LONGEST_S),
        in_bulk.size / peers.seed(folder, origin, in_bulk, LONGEST_S, bulk=True),
    ]


def _daemon(folder: Path, origin: str) -> Daemon:
    return Daemon(folder, f'[upstream]\nurl = "{origin}"')


def _prefetch(folder: Path, origin: str) -> float:
    """Seconds from the launch of the process, as for mapproxy-seed."""
    shutil.rmtree(folder, ignore_errors=True)
    daemon = _daemon(folder, origin)
    began = time.monotonic()
    with daemon.running():
        job = daemon.finish(daemon.submit(AREA), POLL_S)
        seconds = time.monotonic() - began
    if job["tiles_downloaded"] != AREA.size:
        raise RuntimeError(f"not every tile was fetched: {job}")
    return seconds


def _read_during_prefetch(folder: Path, origin: str) -> list[str]:
    with _daemon(folder, origin).running(SERVER_CORE) as daemon:
        began, job_id = time.monotonic(), daemon.submit(square(400, z=15))
        reads = [load.read(folder, daemon.template, AREA, READ_S, 1) for _ in range(READ_ROUNDS)]
        job = daemon.ask(f"/api/v1/jobs/{job_id}", method="DELETE")
        return [
            f"{median(read.p99_ms for read in reads):.1f} ms",
            f"{sum(read.errors for read in reads):.0f}",
            f"{job['tiles_downloaded'] / (time.monotonic() - began):,.0f}",
            f"{processes.memory_mb(daemon.pid, 'VmHWM'):.1f} MB",
        ]
