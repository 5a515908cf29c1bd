"""Nodes that are peers prefetch one area. What does the upstream see, and how fast is a copy?"""

import contextlib
import os
import signal
import time
from collections.abc import Callable
from pathlib import Path

from bench import imagery, processes
from bench.daemon import Daemon, square
from bench.earlier import RELEASE_1_0_0, unpack, using
from bench.far_upstream import FarUpstream
from bench.report import table

AREA = square(24)
COPIED = square(50)
CUT_S = 1
POLL_S = 0.02

Event = Callable[[list[Daemon], list[FarUpstream]], None]


def run(folder: Path) -> None:
    size = sum(len(imagery.tile(*tile)) for tile in AREA.tiles())
    cases: list[tuple[str, int, Event | None]] = [
        ("one alone", 1, None),
        ("2 at once", 2, None),
        ("5 at once", 5, None),
        ("2, one's link cut for good", 2, _cut_one),
        (f"5, every link cut for {CUT_S} s", 5, _cut_all),
        ("5, one killed", 5, _kill_one),
    ]
    rows = []
    for number, (name, count, event) in enumerate(cases):
        spent, seconds = together(folder / str(number), count, event)
        rows.append([name, f"{spent:,}", f"{spent / size:.3f}", f"{seconds:.1f}"])
    header = ["Nodes", "Upstream bytes", "Over the area's bytes", "Seconds for all"]
    table(f"{AREA.size:,} tiles, and a 1.5 MB/s link for each node", header, rows)

    with using(Path.cwd()):
        now = copy(folder / "now")
    with using(unpack(RELEASE_1_0_0, folder / "release")):
        before = copy(folder / "before")
    figures = zip(("by the clock", "of both nodes' CPU time"), now, before, strict=True)
    table(
        f"Copying {COPIED.size:,} tiles from a local peer",
        ["Tiles a second", "This tree", "1.0.0", "Ratio"],
        [[name, f"{a:,.0f}", f"{b:,.0f}", f"{a / b:.1f}"] for name, a, b in figures],
    )


def _cut_one(nodes: list[Daemon], upstreams: list[FarUpstream]) -> None:
    upstreams[0].is_cut = True


def _cut_all(nodes: list[Daemon], upstreams: list[FarUpstream]) -> None:
    for upstream in upstreams:
        upstream.is_cut = True
    time.sleep(CUT_S)
    for upstream in upstreams:
        upstream.is_cut = False


def _kill_one(nodes: list[Daemon], upstreams: list[FarUpstream]) -> None:
    os.kill(nodes.pop().pid, signal.SIGKILL)


def together(folder: Path, count: int, event: Event | None) -> tuple[int, float]:
    folder.mkdir()
    with contextlib.ExitStack() as stack:
        upstreams = [stack.enter_context(FarUpstream().running()) for _ in range(count)]
        nodes = [Daemon(folder / str(number)) for number in range(count)]
        for node, upstream in zip(nodes, upstreams, strict=True):
            peers = [other for other in nodes if other is not node]
            node.configure(_settings(folder, upstream, peers) + '[link]\nrate = "1.5MB/s"')
            stack.enter_context(node.running())
        began = time.monotonic()
        jobs = [node.submit(AREA) for node in nodes]
        if event:
            while sum(len(each.traffic) for each in upstreams) < AREA.size / 2:
                time.sleep(0.01)
            event(nodes, upstreams)
        for node, job in zip(nodes, jobs, strict=False):
            node.finish(job, POLL_S)
        return sum(upstream.total for upstream in upstreams), time.monotonic() - began


def copy(folder: Path) -> tuple[float, float]:
    folder.mkdir()
    with FarUpstream().running() as upstream:
        holder = Daemon(folder / "holder", _settings(folder, upstream, []))
        node = Daemon(folder / "node", _settings(folder, upstream, [holder]))
        with holder.running(), node.running():
            holder.finish(holder.submit(COPIED))
            began, cpu_s = time.monotonic(), cpu_seconds(holder, node)
            if node.finish(node.submit(COPIED), POLL_S)["tiles_from_peers"] != COPIED.size:
                raise RuntimeError("some tiles did not come from the peer")
            seconds, cpu_s = time.monotonic() - began, cpu_seconds(holder, node) - cpu_s
    return COPIED.size / seconds, COPIED.size / cpu_s


def cpu_seconds(*nodes: Daemon) -> float:
    return sum(processes.cpu_seconds(node.pid) for node in nodes)


def _settings(folder: Path, upstream: FarUpstream, peers: list[Daemon]) -> str:
    return (
        f'[upstream]\nurl = "{upstream.url}"\ntileset = "bench"\n'
        f'peers = {[peer.url for peer in peers]}\n[auth]\nsecret_file = "{folder}/secret"\n'
    )
