"""What does each further layer cost when it is idle, and what does a job over many take?"""

import time
from pathlib import Path

from bench import processes
from bench.daemon import Daemon, square
from bench.far_upstream import FarUpstream
from bench.report import table
from satcached.geo.span import Span

AREA = square(16)
FURTHER_LAYERS = (0, 1, 4, 8)
SETTLE_S = 3
MANY_LAYERS = 32
LARGE_AREA = square(24)
ROUND_TRIP_S = 0.05
SAMPLE_EVERY_S = 0.1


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
    many_layers(folder / "many")


def many_layers(folder: Path) -> None:
    with FarUpstream(tile_bytes=4000, round_trip_s=ROUND_TRIP_S).running() as upstream:
        daemon, job = _layered(folder, upstream.url, MANY_LAYERS - 1, LARGE_AREA)
        with daemon.running():
            began, most = time.monotonic(), (0, 0)
            job_id = daemon.ask("/api/v1/jobs", job)["id"]
            while not daemon.job(job_id)["finished_at"]:
                most = max(most, _descriptors(daemon.pid))
                time.sleep(SAMPLE_EVERY_S)
            daemon.finish(job_id)
            seconds, peak_mb = time.monotonic() - began, processes.memory_mb(daemon.pid, "VmHWM")
    title = f"One job over {MANY_LAYERS} layers of one host, {LARGE_AREA.size} tiles a layer"
    header = ["Most descriptors", "Of these, sockets", "Peak memory (RSS, MB)", "Seconds"]
    table(title, header, [[*most, f"{peak_mb:.0f}", f"{seconds:.1f}"]])


def _descriptors(pid: int) -> tuple[int, int]:
    """All that are open, and those of sockets."""
    kinds = [entry.is_socket() for entry in Path(f"/proc/{pid}/fd").iterdir()]
    return len(kinds), sum(kinds)


def _layered(folder: Path, url: str, further: int, area: Span) -> tuple[Daemon, dict[str, object]]:
    """A daemon with that many further layers, and a job over all of them."""
    names = [f"layer{number}" for number in range(further)]
    tables = ["upstream", *(f"layers.{name}" for name in names)]
    daemon = Daemon(folder, "".join(f'[{name}]\nurl = "{url}"\n' for name in tables))
    zooms = {"min_zoom": area.z, "max_zoom": area.z}
    return daemon, {"bbox": area.box, **zooms, "layers": ["default", *names]}


def _memory_mb(folder: Path, url: str, further: int) -> tuple[float, float]:
    daemon, job = _layered(folder, url, further, AREA)
    with daemon.running():
        daemon.finish(daemon.ask("/api/v1/jobs", job)["id"])
        after_job = _idle_mb(daemon)
    with daemon.running():
        return after_job, _idle_mb(daemon)


def _idle_mb(daemon: Daemon) -> float:
    time.sleep(SETTLE_S)
    return processes.memory_mb(daemon.pid)
