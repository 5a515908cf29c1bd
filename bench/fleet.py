"""Three nodes prefetch one area in turn. What does the upstream see?"""

import contextlib
import time
from pathlib import Path

from bench import imagery
from bench.daemon import Daemon, square
from bench.far_upstream import FarUpstream
from bench.report import table

AREA = square(40)


def run(folder: Path) -> None:
    size = sum(len(imagery.tile(*tile)) for tile in AREA.tiles())
    rows = []
    for name, sharing in (("each for itself", False), ("as peers", True)):
        spent, seconds = _spent(folder / name, sharing)
        rows.append([name, f"{spent:,}", f"{spent / size:.3f}", seconds])
    header = ["Nodes", "Upstream bytes", "Over the area's bytes (target 1.05)", "Seconds each"]
    table(f"Three nodes, {AREA.size:,} tiles, a 2 MB/s link", header, rows)


def _spent(folder: Path, sharing: bool) -> tuple[int, str]:
    folder.mkdir()
    with FarUpstream().running() as upstream, contextlib.ExitStack() as stack:
        nodes = [Daemon(folder / str(number)) for number in range(3)]
        for node in nodes:
            peers = [other.url for other in nodes if sharing and other is not node]
            node.configure(
                f'[upstream]\nurl = "{upstream.url}"\npeers = {peers}\n'
                f'[link]\nrate = "2MB/s"\n[auth]\nsecret_file = "{folder}/secret"'
            )
            stack.enter_context(node.running())
        seconds = []
        for node in nodes:
            began = time.monotonic()
            node.finish(node.submit(AREA))
            seconds.append(f"{time.monotonic() - began:.1f}")
    return upstream.total, ", ".join(seconds)
