"""Does anything cost more in a store ten times larger, or under a job of a million tiles?"""

import time
from pathlib import Path
from statistics import median

from bench import imagery, load, peers, processes
from bench.daemon import Daemon, square
from bench.processes import CLIENT_CORE, SERVER_CORE
from bench.report import table
from bench.serve import ROUND_S, ROUNDS, WHOLE, start_to_first_tile
from satcached.geo.span import Span

LARGE = square(446)
CALLS = 200

Figures = dict[str, float]


def run(folder: Path) -> None:
    (folder / "tile.jpg").write_bytes(imagery.tile(14, 8000, 8000))
    with peers.nginx(folder, f"root {folder}; try_files /tile.jpg =404;", CLIENT_CORE) as origin:
        settings = f'[store]\nmax_size = "100GB"\n[upstream]\nurl = "{origin}"'
        stores = {span: Daemon(folder / str(span.size), settings) for span in (WHOLE, LARGE)}
        for span, daemon in stores.items():
            with daemon.running():
                daemon.finish(daemon.submit(span))
        rounds = [[_of_store(folder, *store) for store in stores.items()] for _ in range(ROUNDS)]
        _print("A store ten times larger", WHOLE, LARGE, rounds)
        jobs = (WHOLE, square(1000))
        rounds = [[_of_job(folder, span, settings) for span in jobs] for _ in range(3)]
        _print("A job of a million tiles", *jobs, rounds)


def _of_store(folder: Path, span: Span, daemon: Daemon) -> Figures:
    figures = {"start to first tile, ms": 1000 * start_to_first_tile(daemon)}
    with daemon.running(SERVER_CORE):
        figures["status call, ms"] = _call_ms(daemon, "/api/v1/status")
        reads = load.read(folder, daemon.template, span, ROUND_S)
        figures["a random read, µs"] = 1e6 / reads.per_second
        figures["peak memory, MB"] = processes.memory_mb(daemon.pid, "VmHWM")
    return figures


def _of_job(folder: Path, span: Span, settings: str) -> Figures:
    daemon, figures = Daemon(folder / str(time.time_ns()), settings), {}
    with daemon.running(SERVER_CORE):
        before = processes.cpu_seconds(daemon.pid)
        job_id = daemon.submit(span)
        time.sleep(ROUND_S)
        spent, fetched = processes.cpu_seconds(daemon.pid) - before, daemon.job(job_id)
        figures["CPU a tile, µs"] = 1e6 * spent / fetched["tiles_downloaded"]
        daemon.ask("/api/v1/link", {"offline": True}, "PATCH")
        figures["job call, ms"] = _call_ms(daemon, f"/api/v1/jobs/{job_id}")
        figures["status call, ms"] = _call_ms(daemon, "/api/v1/status")
        figures["peak memory, MB"] = processes.memory_mb(daemon.pid, "VmHWM")
    figures["start, ms"] = median(_start_ms(daemon) for _ in range(ROUNDS))
    daemon.store.unlink()
    return figures


def _start_ms(daemon: Daemon) -> float:
    began = time.monotonic()
    with daemon.running():
        return 1000 * (time.monotonic() - began)


def _call_ms(daemon: Daemon, path: str) -> float:
    times = []
    for _ in range(CALLS):
        began = time.perf_counter()
        daemon.ask(path)
        times.append(time.perf_counter() - began)
    return 1000 * median(times)


def _print(title: str, small: Span, large: Span, rounds: list[list[Figures]]) -> None:
    def row(name: str) -> list[str]:
        a, b = (median(pair[side][name] for pair in rounds) for side in (0, 1))
        return [name, f"{a:,.1f}", f"{b:,.1f}", f"{b / a:.2f}"]

    header = ["Figure", f"{small.size:,} tiles", f"{large.size:,} tiles", "Ratio (target 1.3)"]
    table(title, header, map(row, rounds[0][0]))
