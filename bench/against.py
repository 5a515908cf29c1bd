"""This tree beside an earlier commit: `AGAINST=commit`, or release 1.1.0.

It measures serving, prefetch, idle memory, following and the fleet. The sides take turns at each
piece of work, so that both meet the same changes in the machine's speed. `ROUNDS=1` is a trial.
"""

import compileall
import os
import shutil
import time
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median

from bench import fleet, follow_cost, load, peers, processes
from bench.daemon import Daemon, square
from bench.earlier import RELEASE_1_1_0, unpack, using
from bench.processes import CLIENT_CORE, SERVER_CORE, cpu_seconds, memory_mb
from bench.report import table
from bench.serve import HOT, write_files

ROUNDS = 5
READ_S = 2
IDLE_S = 0.5
FIXES_S = 4
LONGEST_WAY_AHEAD_S = 60
ROUTE_POINTS = 1000
WHOLE = square(70)

Figures = dict[str, float]


def run(folder: Path) -> None:
    commit = os.environ.get("AGAINST", RELEASE_1_1_0)
    trees = Path.cwd(), unpack(commit, folder / "earlier")
    for code in trees:  # a daemon that compiles is slower and larger
        compileall.compile_dir(code / "satcached", quiet=1)
    write_files(folder / "files", WHOLE)
    any_tile = f"root {folder / 'files'}; try_files $uri /14/8000/8000.jpg;"
    figures: dict[str, tuple[list[float], list[float]]] = defaultdict(lambda: ([], []))
    with peers.nginx(folder, any_tile, CLIENT_CORE) as origin:
        upstream = f'[upstream]\nurl = "{origin}"\n'
        works: list[Callable[[Path], Figures]] = [partial(_serve, upstream), _share]
        if (trees[1] / "satcached/follow").exists():  # release 1.0.0 does not follow
            works.append(partial(_follow, upstream))
        for number in range(int(os.environ.get("ROUNDS", ROUNDS))):
            for work in works:
                for side in (1, 0) if number % 2 else (0, 1):
                    (folder / "work").mkdir()
                    with using(trees[side]):
                        for name, figure in work(folder / "work").items():
                            figures[name][side].append(figure)
                    shutil.rmtree(folder / "work")
    header = ["Median", "This tree", commit, "Ratio", "Ratio in each round"]
    table(f"Beside {commit}", header, [_row(name, *sides) for name, sides in figures.items()])


def _row(name: str, now: list[float], before: list[float]) -> list[str]:
    ratios = [ours / theirs for ours, theirs in zip(now, before, strict=True)]
    medians = median(now), median(before)
    shown = [f"{each:,.0f}" if each >= 1000 else f"{each:#.4g}" for each in medians]
    spread = f"{min(ratios):.2f} to {max(ratios):.2f}"
    return [name, *shown, f"{medians[0] / medians[1]:.3f}", spread]


def _serve(upstream: str, folder: Path) -> Figures:
    """One daemon idles, prefetches, serves clients, and is then a vehicle's station."""
    daemon = Daemon(folder / "station", upstream)
    with daemon.running(SERVER_CORE):
        time.sleep(IDLE_S)
        figures = {"idle memory, MB": memory_mb(daemon.pid)}
        figures |= _fetch("prefetch", daemon)
        for name, span in (("reads from memory", HOT), ("reads from the file", WHOLE)):
            result = load.read(folder, daemon.template, span, READ_S)
            if result.errors:
                raise RuntimeError(f"some {name} failed: {result}")
            figures[f"{name}, tiles/s"] = result.per_second
        vehicle = Daemon(folder / "vehicle", f'[upstream]\nurl = "{daemon.template}"')
        with vehicle.running(CLIENT_CORE):
            return figures | _fetch("vehicle from its station", vehicle, daemon)


def _fetch(name: str, daemon: Daemon, *helpers: Daemon) -> Figures:
    began, cpu_s = time.monotonic(), fleet.cpu_seconds(daemon, *helpers)
    daemon.finish(daemon.submit(WHOLE), fleet.POLL_S)
    seconds, cpu_s = time.monotonic() - began, fleet.cpu_seconds(daemon, *helpers) - cpu_s
    return {
        f"{name}, tiles/s": WHOLE.size / seconds,
        f"{name}, CPU µs a tile": cpu_s / WHOLE.size * 1e6,
    }


def _share(folder: Path) -> Figures:
    spent, seconds = fleet.together(folder / "together", 2, None)
    by_clock, by_cpu = fleet.copy(folder / "copy")
    return {
        "2 peers share a job, s": seconds,
        "2 peers share a job, upstream MB": spent / 1e6,
        "copy from a peer, tiles/s": by_clock,
        "copy from a peer, CPU µs a tile": 1e6 / by_cpu,
    }


def _follow(upstream: str, folder: Path) -> Figures:
    """From the first fix until a 40 km route is on board; then the fixes alone."""
    port = processes.free_port()
    daemon = Daemon(folder, f'{upstream}[follow]\nposition = "nmea+udp://127.0.0.1:{port}"')
    with daemon.running(SERVER_CORE):
        daemon.ask("/api/v1/follow/route", {"geometry": follow_cost.route(ROUTE_POINTS)}, "PUT")
        with follow_cost.sending_fixes(port):
            began = time.monotonic()
            while (status := daemon.ask("/api/v1/follow"))["ends_at"] != "route-end":
                if time.monotonic() - began > LONGEST_WAY_AHEAD_S:
                    raise RuntimeError(f"the route did not come on board: {status}")
                time.sleep(0.1)
            seconds = time.monotonic() - began
            time.sleep(IDLE_S)
            cpu_s = cpu_seconds(daemon.pid)
            time.sleep(FIXES_S)
            cpu_s = cpu_seconds(daemon.pid) - cpu_s
            return {
                "following, s until the route is on board": seconds,
                "following, CPU µs a fix": cpu_s / FIXES_S / follow_cost.FIXES_PER_S * 1e6,
                "following, memory, MB": memory_mb(daemon.pid),
            }
