"""Serving and prefetching, beside nginx, MapCache and MapProxy."""

import contextlib
import tempfile
import time
import urllib.request
from pathlib import Path
from statistics import median

from bench import imagery, load, peers, processes
from bench.daemon import Daemon, square
from bench.processes import CLIENT_CORE, SERVER_CORE
from bench.report import table
from satcached.geo.span import Span

ROUNDS = 5
ROUND_S = 2
WHOLE, HOT = square(141), square(20)


def run(folder: Path) -> None:
    files = folder / "files"
    write_files(files, WHOLE)
    # Any tile at all, for a prefetch that outlasts the measurement.
    any_tile = f"root {files}; try_files $uri /14/8000/8000.jpg;"
    with peers.nginx(folder, any_tile, CLIENT_CORE) as origin:
        settings = f'[upstream]\nurl = "{origin}"'
        daemon = Daemon(folder / "satcached", settings)
        with daemon.running(SERVER_CORE):
            idle_mb = processes.memory_mb(daemon.pid)
            daemon.finish(daemon.submit(WHOLE))
            _compare_reads(folder, files, origin, daemon)
            latency = _read_during_prefetch(folder, daemon)
            peak_mb = processes.memory_mb(daemon.pid, "VmHWM")
        ours, theirs = _compare_prefetch(folder, origin, settings)
        file_share, written_share = _disk_use(settings)
        start_s = median(start_to_first_tile(daemon) for _ in range(ROUNDS))
    table(
        "Footprint and prefetch",
        ["Work", "Result", "Target"],
        [
            ("prefetch", f"{ours:,.0f} tiles/s, {ours / theirs:.1f}x mapproxy-seed", "5x"),
            ("one client's p99 during a prefetch", latency, "5 ms, no error"),
            ("memory, idle", f"{idle_mb:.1f} MB", "55 MB"),
            ("memory, peak over the prefetch and all reads", f"{peak_mb:.1f} MB", "90 MB"),
            ("start to first tile", f"{start_s:.2f} s", "1 s"),
            ("file size over tile bytes", f"{file_share:.3f}", "1.08"),
            ("bytes written per byte stored", f"{written_share:.2f}", ""),
        ],
    )


def write_files(root: Path, span: Span) -> None:
    for tile in span.tiles():
        path = root / f"{tile}.jpg"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(imagery.tile(*tile))


def start_to_first_tile(daemon: Daemon) -> float:
    began = time.monotonic()
    with daemon.running():
        _fetch(daemon.template, square(1))
        return time.monotonic() - began


def _fetch(template: str, span: Span) -> None:
    for tile in span.tiles():
        with urllib.request.urlopen(template.format(**tile._asdict())) as answer:
            if answer.read() != imagery.tile(*tile):
                raise RuntimeError(f"{template} serves other bytes for {tile}")


def _compare_reads(folder: Path, files: Path, origin: str, daemon: Daemon) -> None:
    with contextlib.ExitStack() as stack:
        servers = {
            "satcached": daemon.template,
            "nginx, static": stack.enter_context(peers.nginx(folder, f"root {files};")),
            "nginx, proxy_cache": stack.enter_context(peers.nginx_cache(folder, origin)),
            "MapCache": stack.enter_context(peers.mapcache(folder, files)),
            "MapProxy": stack.enter_context(peers.mapproxy(folder, origin, daemon.store)),
        }
        for name, template in servers.items():  # fills the caches, and checks the bytes
            _fetch(template, WHOLE if "proxy_cache" in name else square(3))
        rates: dict[tuple[str, Span], list[float]] = {}
        for seed in range(ROUNDS):
            for span in (HOT, WHOLE):
                for name, template in servers.items():
                    result = load.read(folder, template, span, ROUND_S, seed=seed)
                    if result.errors > result.per_second / 100 or result.answer_bytes < 14_000:
                        raise RuntimeError(f"{name} did not serve the tiles: {result}")
                    rates.setdefault((name, span), []).append(result.per_second)

    def cells(name: str, span: Span) -> list[str]:
        pairs = zip(rates["satcached", span], rates[name, span], strict=True)
        return [f"{median(rates[name, span]):,.0f}", f"{median(a / b for a, b in pairs):.2f}x"]

    table(
        "Requests a second",
        ["Server", "400 tiles", "satcached is", f"{WHOLE.size:,} tiles", "satcached is"],
        [[name, *cells(name, HOT), *cells(name, WHOLE)] for name in servers],
    )


def _read_during_prefetch(folder: Path, daemon: Daemon) -> str:
    job_id = daemon.submit(square(400, z=15))
    results = [load.read(folder, daemon.template, WHOLE, ROUND_S, 1) for _ in range(ROUNDS)]
    job = daemon.ask(f"/api/v1/jobs/{job_id}", method="DELETE")
    rate = job["tiles_downloaded"] / ROUNDS / ROUND_S
    p99, errors = median(r.p99_ms for r in results), sum(r.errors for r in results)
    return f"{p99:.1f} ms, {errors:.0f} errors, beside {rate:,.0f} tiles/s"


def _compare_prefetch(folder: Path, origin: str, settings: str) -> tuple[float, float]:
    """Neither is pinned, and both are timed from the launch of the process."""
    ours, theirs, area = [], [], square(70)
    for number in range(3):
        daemon, began = Daemon(folder / f"prefetch-{number}", settings), time.monotonic()
        with daemon.running():
            daemon.finish(daemon.submit(area))
            ours.append(area.size / (time.monotonic() - began))
        theirs.append(area.size / peers.seed(folder, origin, area, 300))
    return median(ours), median(theirs)


def _disk_use(settings: str) -> tuple[float, float]:
    """The file's size and the bytes written, each over the tiles' bytes, on a real disk."""
    with tempfile.TemporaryDirectory(prefix="satcached-bench-", dir="/var/tmp") as folder:
        daemon = Daemon(Path(folder), settings)
        with daemon.running():
            stored = daemon.finish(daemon.submit(square(70)))["bytes_downloaded"]
            written = processes.bytes_written(daemon.pid)
        return daemon.store.stat().st_size / stored, written / stored
