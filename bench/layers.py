"""What does each further layer cost in memory, once it holds tiles and a job and is idle?"""

import time
from pathlib import Path

from bench import processes
from bench.daemon import Daemon, square
from bench.far_upstream import FarUpstream
from bench.report import table

AREA = square(16)
FURTHER_LAYERS = (0, 1, 4, 8)
SETTLE_S = 3


def run(folder: Path) -> None:
    with FarUpstream().running() as upstream:
        measured = {n: _memory_mb(folder / str(n), upstream.url, n) for n in FURTHER_LAYERS}
    rows = []
    for count, figures in measured.items():
        row: list[object] = [count]
        for mb, alone in zip(figures, measured[0], strict=True):
            row += [f"{mb:.1f}", f"{(mb - alone) / count:.2f}" if count else ""]
        rows.append(row)
    header = ["Further layers", "After the job", "Each", "After a restart", "Each"]
    title = f"Idle memory (RSS, MB), {AREA.size} tiles a layer"
    table(title, header, rows)


def _memory_mb(folder: Path, url: str, further: int) -> tuple[float, float]:
    names = [f"layer{number}" for number in range(further)]
    tables = ["upstream", *(f"layers.{name}" for name in names)]
    daemon = Daemon(folder, "".join(f'[{name}]\nurl = "{url}"\n' for name in tables))
    job = {"bbox": AREA.box, "min_zoom": AREA.z, "max_zoom": AREA.z, "layers": ["default", *names]}
    with daemon.running():
        daemon.finish(daemon.ask("/api/v1/jobs", job)["id"])
        after_job = _idle_mb(daemon)
    with daemon.running():
        return after_job, _idle_mb(daemon)


def _idle_mb(daemon: Daemon) -> float:
    time.sleep(SETTLE_S)
    return processes.memory_mb(daemon.pid)
