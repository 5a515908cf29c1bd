"""Tiles in memory and the watchdog, while other reads wait for a slow disk. It needs root."""

import contextlib
import itertools
import os
import socket
import subprocess
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

from bench import load, peers
from bench.daemon import Daemon, square
from bench.processes import SERVER_CORE, installed
from bench.report import table
from bench.serve import write_files

AREA, IN_MEMORY = square(70), square(10)
READS_A_SECOND = 100  # a cheap SD card that is also being written to
SECONDS = 8
PING_EVERY_S = 0.1
CGROUP_V1, CGROUP_V2 = Path("/sys/fs/cgroup/blkio"), Path("/sys/fs/cgroup")


def run(folder: Path) -> None:
    if os.geteuid() != 0:
        print("\nslow_disk needs root, for a loop device and a cgroup. It was not run.")
        return
    with _disk(folder) as (disk, device), _throttled_group(device) as group:
        write_files(disk / "files", AREA)
        with peers.nginx(folder, f"root {disk}/files;") as origin:
            daemon = Daemon(disk / "satcached", f'[upstream]\nurl = "{origin}"')
            with daemon.running():
                daemon.finish(daemon.submit(AREA))
        with _watchdog(folder) as pings, daemon.running(SERVER_CORE):
            rows = _measure("satcached", folder, daemon.template, daemon.pid, group, pings)
        with peers.nginx(folder, f"root {disk}/files;") as origin:
            port = origin.split("/")[2].rpartition(":")[2]
            pid = int((folder / f"nginx-{port}" / "pid").read_text())
            rows += _measure("nginx, static", folder, origin, pid, group, [])
    columns = ["Tiles from the disk, a second", "Tile in memory: p99", "Longest", "Latest ping"]
    table("A slow disk", ["Server", *columns], rows)


def _measure(
    name: str, folder: Path, template: str, pid: int, group: Path, pings: list[float]
) -> list[list[str]]:
    os.sync()
    for path in (folder / "disk").rglob("*"):
        if path.is_file():
            with path.open("rb") as file:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    load.read(folder, template, IN_MEMORY, 1)
    (group / "cgroup.procs").write_text(str(pid))
    pings.clear()
    with ThreadPoolExecutor(1) as thread:
        cold = thread.submit(load.read, folder, template, AREA, SECONDS, 4)
        hot = load.read(folder, template, IN_MEMORY, SECONDS, 1)
    gaps = [after - before - PING_EVERY_S for before, after in itertools.pairwise(pings)]
    late = f"{max(gaps) * 1000:.0f} ms late" if gaps else ""
    times = [f"{hot.p99_ms:.1f} ms", f"{hot.longest_ms:.0f} ms"]
    return [[name, f"{cold.result().per_second:.0f}", *times, late]]


@contextlib.contextmanager
def _disk(folder: Path) -> Iterator[tuple[Path, str]]:
    """A file system on a loop device of its own, so that no other program is slowed."""
    image, disk = folder / "disk.img", folder / "disk"
    disk.mkdir()
    subprocess.run([installed("mkfs.ext4"), "-q", image, "4G"], check=True, capture_output=True)
    subprocess.run(["mount", "-o", "loop", image, disk], check=True)
    try:
        device = disk.stat().st_dev
        yield disk, f"{os.major(device)}:{os.minor(device)}"
    finally:
        subprocess.run(["umount", disk], check=True)


@contextlib.contextmanager
def _throttled_group(device: str) -> Iterator[Path]:
    group = (CGROUP_V1 if CGROUP_V1.exists() else CGROUP_V2) / f"satcached-bench-{os.getpid()}"
    group.mkdir()
    try:
        if CGROUP_V1.exists():
            (group / "blkio.throttle.read_iops_device").write_text(f"{device} {READS_A_SECOND}")
        else:
            (group / "io.max").write_text(f"{device} riops={READS_A_SECOND}")
        yield group
    finally:
        group.rmdir()


@contextlib.contextmanager
def _watchdog(folder: Path) -> Iterator[list[float]]:
    """Stands in for systemd, and notes when each message comes."""
    pings: list[float] = []
    path = str(folder / "notify")
    settings = {"NOTIFY_SOCKET": path, "WATCHDOG_USEC": f"{PING_EVERY_S * 4e6:.0f}"}
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
        channel.bind(path)

        def listen() -> None:
            while channel.recv(4096):
                pings.append(time.monotonic())

        threading.Thread(target=listen, daemon=True).start()
        with mock.patch.dict(os.environ, settings):
            yield pings
        channel.sendto(b"", path)
