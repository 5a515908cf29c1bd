"""The bytes written to a real disk for each byte of tiles that is stored.

Written bytes are the kernel's count for the daemon (`write_bytes` in /proc): each page of a file
that it makes dirty, counted again after each sync. They run from before the first tile to the
daemon's exit, so they include the last checkpoint, but not the file system's own journal.
"""

import resource
import tempfile
import time
import urllib.request
from collections.abc import Callable
from contextlib import closing
from functools import partial
from pathlib import Path

from bench import peers, processes
from bench.daemon import Daemon, square
from bench.report import table
from bench.serve import write_files
from satcached.geo.span import Span
from satcached.store.db.connections import connect
from satcached.store.tiles import metadata

DISK = "/var/tmp"
BLOCK_BYTES = 512
SMALL, LARGE = square(70), square(141)
SLOW_LINK = '[link]\nrate = "50kB/s"'
SLOW_S = 60


def run(folder: Path) -> None:
    cases: dict[str, tuple[str, Callable[[Daemon], None]]] = {
        f"a job of {SMALL.size:,} tiles, unthrottled": ("", partial(_whole_job, SMALL)),
        f"a job of {LARGE.size:,} tiles, unthrottled": ("", partial(_whole_job, LARGE)),
        f"a job at 50 kB/s, for {SLOW_S} s": (SLOW_LINK, _part_of_job),
        f"one client's misses at 50 kB/s, for {SLOW_S} s": (SLOW_LINK, _misses),
    }
    write_files(folder / "files", LARGE)
    with peers.nginx(folder, f"root {folder}/files;") as origin:
        table(
            "Writes to the disk",
            ["Work", "Stored, MB", "Written, MB", "Written over stored", "File over stored"],
            (
                [name, *_measure(f'[upstream]\nurl = "{origin}"\n{link}', work)]
                for name, (link, work) in cases.items()
            ),
        )


def _measure(settings: str, work: Callable[[Daemon], None]) -> list[str]:
    with tempfile.TemporaryDirectory(prefix="satcached-bench-", dir=DISK) as folder:
        daemon = Daemon(Path(folder), settings)
        with daemon.running():
            before = _written_by_ended_children() + processes.bytes_written(daemon.pid)
            work(daemon)
        written, size = _written_by_ended_children() - before, daemon.store.stat().st_size
        if written <= 0:
            raise RuntimeError(f"no writes were counted: {DISK} must be on a disk")
        with closing(connect(daemon.store)) as db:
            stored = sum(zoom.bytes for zoom in metadata.totals(db))
    megabytes = [f"{figure / 1e6:,.2f}" for figure in (stored, written)]
    return [*megabytes, f"{written / stored:.3f}", f"{size / stored:.3f}"]


def _written_by_ended_children() -> int:
    return resource.getrusage(resource.RUSAGE_CHILDREN).ru_oublock * BLOCK_BYTES


def _whole_job(span: Span, daemon: Daemon) -> None:
    daemon.finish(daemon.submit(span))


def _part_of_job(daemon: Daemon) -> None:
    daemon.submit(LARGE)
    time.sleep(SLOW_S)


def _misses(daemon: Daemon) -> None:
    deadline = time.monotonic() + SLOW_S
    for tile in LARGE.tiles():
        with urllib.request.urlopen(daemon.template.format(**tile._asdict())) as answer:
            answer.read()
        if time.monotonic() > deadline:
            return
