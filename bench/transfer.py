"""Import and export beside an earlier commit's: `AGAINST=commit`, or release 1.0.0.

Each figure is of the whole command, less the same command on one tile, which is its start.
CPU is that of the command and the daemon together.
"""

import contextlib
import os
import resource
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import median
from typing import NamedTuple

from bench import imagery, processes
from bench.earlier import RELEASE_1_0_0, unpack
from bench.report import table
from satcached.geo.span import Span

ROUNDS = 3
WHOLE = Span(14, 8000, 8140, 8000, 8140)
ONE = Span(14, 8000, 8000, 8000, 8000)


class Work(NamedTuple):
    command: str
    file: str
    has_daemon: bool = False


class Cost(NamedTuple):
    seconds: float
    cpu_s: float


WORKS = {
    "Import MBTiles": Work("import", "tiles.mbtiles"),
    "Import MBTiles through the daemon": Work("import", "tiles.mbtiles", has_daemon=True),
    "Import PMTiles": Work("import", "tiles.pmtiles"),
    "Import a folder": Work("import", "tiles"),
    "Export MBTiles": Work("export", "out.mbtiles"),
    "Export PMTiles": Work("export", "out.pmtiles"),
}


def run(folder: Path) -> None:
    commit = os.environ.get("AGAINST", RELEASE_1_0_0)
    trees = (Path.cwd(), unpack(commit, folder / "earlier"))
    inputs = [_make_inputs(folder / str(span.size), span, trees[1]) for span in (WHOLE, ONE)]
    rows = []
    for name, work in WORKS.items():
        rounds = [[_of_tile(code, work, *inputs) for code in trees] for _ in range(ROUNDS)]
        sides = list(zip(*rounds, strict=True))
        now, before = (round(1 / median(cost.seconds for cost in side)) for side in sides)
        cpu = (f"{1e6 * median(cost.cpu_s for cost in side):.0f}" for side in sides)
        rows.append((name, f"{now:,}", f"{before:,}", f"{now / before:.1f}x", *cpu))
    header = ["Work", "Tiles/s", commit, "Ratio", "CPU a tile, µs", commit]
    table(f"Import and export of {WHOLE.size:,} tiles", header, rows)


def _make_inputs(folder: Path, span: Span, earlier: Path) -> Path:
    """The earlier code writes the files and the store to export, so that both can read them."""
    for x in range(span.x0, span.x1 + 1):
        (column := folder / f"tiles/{span.z}/{x}").mkdir(parents=True)
        for y in range(span.y0, span.y1 + 1):
            (column / f"{y}.jpg").write_bytes(imagery.tile(span.z, x, y))
    config = _configure(folder / "full", processes.free_port())
    _command(earlier, config, "import", folder / "tiles")
    for name in ("tiles.mbtiles", "tiles.pmtiles"):
        _command(earlier, config, "export", folder / name)
    return folder


def _of_tile(code: Path, work: Work, whole: Path, one: Path) -> Cost:
    start, total = _cost(code, work, one), _cost(code, work, whole)
    return Cost(*((a - b) / (WHOLE.size - 1) for a, b in zip(total, start, strict=True)))


def _cost(code: Path, work: Work, inputs: Path) -> Cost:
    port, scratch = processes.free_port(), inputs / "scratch"
    config, file = _configure(scratch, port), inputs / work.file
    if work.command == "export":
        config, file = inputs / "full" / config.name, scratch / work.file
    with _daemon(code, config, port) if work.has_daemon else contextlib.nullcontext(None) as pid:
        cpu_before, began = _cpu_seconds(pid), time.monotonic()
        _command(code, config, work.command, file)
        cost = Cost(time.monotonic() - began, _cpu_seconds(pid) - cpu_before)
    shutil.rmtree(scratch)
    return cost


def _configure(folder: Path, port: int) -> Path:
    folder.mkdir()
    config = folder / "satcached.toml"
    config.write_text(f'[server]\nlisten = "127.0.0.1:{port}"\n')
    return config


def _satcached(code: Path, config: Path, *words: object) -> list[str]:
    python = ("env", f"PYTHONPATH={code}", sys.executable, "-P", "-m", "satcached")
    return [*python, *map(str, words), "--config", str(config)]


def _command(code: Path, config: Path, name: str, file: Path) -> None:
    subprocess.run(_satcached(code, config, name, file), check=True, stdout=subprocess.DEVNULL)


@contextlib.contextmanager
def _daemon(code: Path, config: Path, port: int) -> Iterator[int]:
    with processes.server(_satcached(code, config, "serve"), port, config.parent, None) as pid:
        subprocess.run(_satcached(code, config, "status"), check=True, stdout=subprocess.DEVNULL)
        yield pid


def _cpu_seconds(daemon: int | None) -> float:
    commands = resource.getrusage(resource.RUSAGE_CHILDREN)
    return commands.ru_utime + commands.ru_stime + (processes.cpu_seconds(daemon) if daemon else 0)
