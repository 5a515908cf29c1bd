"""The default layer's speed beside an earlier commit's: `AGAINST=commit`, or release 1.0.0."""

import os
import subprocess
import time
from pathlib import Path
from statistics import median

from bench import load, peers
from bench.daemon import Daemon, square
from bench.processes import CLIENT_CORE, SERVER_CORE
from bench.report import table
from bench.serve import HOT, write_files

RELEASE = "8ffbca5"
ROUNDS = 7
ROUND_S = 2
WHOLE = square(70)


def run(folder: Path) -> None:
    commit = os.environ.get("AGAINST", RELEASE)
    earlier = unpack(commit, folder / "earlier")
    write_files(folder / "files", WHOLE)
    rates: dict[str, list[list[float]]] = {}
    with peers.nginx(folder, f"root {folder / 'files'};", CLIENT_CORE) as origin:
        for number in range(ROUNDS):
            for side, code in enumerate((Path.cwd(), earlier)):
                daemon = Daemon(folder / f"{number}-{side}", f'[upstream]\nurl = "{origin}"')
                for work, rate in _measure(folder, daemon, code, number).items():
                    rates.setdefault(work, [[], []])[side].append(rate)
                daemon.store.unlink()
    rows = [
        (
            work,
            f"{median(now):,.0f}",
            f"{median(before):,.0f}",
            f"{median(now) / median(before):.2f}x",
        )
        for work, (now, before) in rates.items()
    ]
    table("Tiles a second", ["Work", "This tree", commit, "Ratio"], rows)


def unpack(commit: str, folder: Path) -> Path:
    folder.mkdir()
    archive = subprocess.check_output(["git", "archive", commit, "satcached"])
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return folder


def _measure(folder: Path, daemon: Daemon, code: Path, seed: int) -> dict[str, float]:
    os.environ["PYTHONPATH"] = str(code)
    try:
        with daemon.running(SERVER_CORE):
            began = time.monotonic()
            daemon.finish(daemon.submit(WHOLE))
            rates = {"prefetch": WHOLE.size / (time.monotonic() - began)}
            for work, span in (("reads from memory", HOT), ("reads from the file", WHOLE)):
                rates[work] = load.read(
                    folder, daemon.template, span, ROUND_S, seed=seed
                ).per_second
            return rates
    finally:
        del os.environ["PYTHONPATH"]
