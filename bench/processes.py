"""Starting, watching and stopping the programs under test."""

import contextlib
import os
import re
import shutil
import socket
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

SERVER_CORE, CLIENT_CORE = sorted(os.sched_getaffinity(0))[0], max(os.sched_getaffinity(0))
START_S = 30


def installed(program: str) -> str:
    places = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"], "/usr/sbin"])
    return shutil.which(program, path=places) or sys.exit(f"{program} is missing: run make bench")


def pinned(command: Sequence[object], core: int | None) -> list[str]:
    return [*([] if core is None else ["taskset", "-c", str(core)]), *map(str, command)]


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])


@contextlib.contextmanager
def server(command: Sequence[object], port: int, folder: Path, core: int | None) -> Iterator[int]:
    """Yields the process id once the port is open."""
    log_path = folder / f"{port}.log"
    with (
        log_path.open("w") as log,
        subprocess.Popen(
            pinned(command, core), stdout=log, stderr=log, cwd=folder, start_new_session=True
        ) as process,
    ):
        try:
            deadline = time.monotonic() + START_S
            while not _is_listening(port):
                if process.poll() is not None or time.monotonic() > deadline:
                    raise RuntimeError(f"{command[0]} did not start: {log_path.read_text()}")
                time.sleep(0.005)
            yield process.pid
        finally:
            process.terminate()


def memory_mb(pid: int, figure: str = "VmRSS") -> float:
    return _figure(pid, "status", figure) * 1024 / 1e6


def bytes_written(pid: int) -> int:
    """As sent to the block device."""
    return _figure(pid, "io", "write_bytes")


def cpu_seconds(pid: int) -> float:
    """By the process's CPU clock, as clock_getcpuclockid(3) names it. /proc counts only ticks."""
    return time.clock_gettime(~pid << 3 | 2)


def _figure(pid: int, file: str, name: str) -> int:
    return int(re.findall(rf"(?m)^{name}:\s*(\d+)", Path(f"/proc/{pid}/{file}").read_text())[0])


def _is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
