"""What following costs a real daemon that gets 50 NMEA fixes a second, moving at 20 m/s."""

import contextlib
import functools
import math
import operator
import socket
import threading
import time
from collections.abc import Iterator
from pathlib import Path

from bench import load, processes
from bench.daemon import Daemon, square
from bench.far_upstream import FarUpstream
from bench.report import table
from satcached.geo.tile import METRES_PER_DEGREE

AREA = square(16)
LON, LAT = 13.7, 45.3
SPEED_MPS = 20
FIXES_PER_S = 50
# The number of a route's points. They lie 40 m apart, on a line that winds too much to be thinned.
CASES = {"off": None, "on a course": 0, "route, 1,000 points": 1000, "100,000 points": 100_000}
SETTLE_S, CPU_S, LOAD_S = 15, 15, 5


def run(folder: Path) -> None:
    header = ["Follow", "CPU, % of a core", "Tile p99, ms", "RSS, MB", "Added, MB"]
    with FarUpstream(tile_bytes=2000).running() as upstream:
        measured = {
            case: _measure(folder / str(points), upstream.url, points)
            for case, points in CASES.items()
        }
    rows = [
        [case, f"{cpu:.1%}", f"{p99:.2f}", f"{mb:.1f}", f"{mb - measured['off'][2]:.1f}"]
        for case, (cpu, p99, mb) in measured.items()
    ]
    table("50 fixes a second", header, rows)


def _measure(folder: Path, url: str, points: int | None) -> tuple[float, float, float]:
    """After a restart, so that the first fill and the route's upload are not counted."""
    port = processes.free_port()
    follow = "" if points is None else f'[follow]\nposition = "nmea+udp://127.0.0.1:{port}"\n'
    daemon = Daemon(folder, f'[upstream]\nurl = "{url}"\n{follow}')
    with sending_fixes(port) if follow else contextlib.nullcontext():
        with daemon.running():
            daemon.finish(daemon.submit(AREA))
            if points:
                daemon.ask("/api/v1/follow/route", {"geometry": route(points)}, "PUT")
            time.sleep(SETTLE_S if follow else 0)
        with daemon.running(processes.SERVER_CORE):
            daemon.finish(
                daemon.submit(square(8, at=9000))
            )  # so each case loads what a fetch needs
            time.sleep(SETTLE_S)
            before = processes.cpu_seconds(daemon.pid)
            time.sleep(CPU_S)
            cpu = (processes.cpu_seconds(daemon.pid) - before) / CPU_S
            memory_mb = processes.memory_mb(daemon.pid)
            p99_ms = load.read(folder, daemon.template, AREA, LOAD_S).p99_ms
            expected = "route" if points else "course"
            if follow and (state := daemon.ask("/api/v1/follow")["state"]) != expected:
                raise RuntimeError(f"the follower's state is {state}, not {expected}")
    return cpu, p99_ms, memory_mb


def _longitude(east_m: float) -> float:
    return LON + east_m / METRES_PER_DEGREE / math.cos(math.radians(LAT))


def route(points: int) -> dict[str, object]:
    line = [
        [round(_longitude(40 * n), 6), round(LAT + 12 * (n % 2) / METRES_PER_DEGREE, 6)]
        for n in range(points)
    ]
    return {"type": "LineString", "coordinates": line}


def _sentence(east_m: float) -> bytes:
    lat, lon = (f"{100 * int(each) + 60 * (each % 1):.5f}" for each in (LAT, _longitude(east_m)))
    clock, date = time.strftime("%H%M%S.00 %d%m%y", time.gmtime()).split()
    body = f"GPRMC,{clock},A,{lat},N,0{lon},E,{SPEED_MPS * 3600 / 1852:.1f},90.0,{date},,,A"
    return f"${body}*{functools.reduce(operator.xor, body.encode()):02X}\r\n".encode()


@contextlib.contextmanager
def sending_fixes(port: int) -> Iterator[None]:
    stop, began = threading.Event(), time.monotonic()

    def send() -> None:
        with socket.socket(type=socket.SOCK_DGRAM) as sender:
            while not stop.wait(-time.monotonic() % (1 / FIXES_PER_S)):
                east_m = SPEED_MPS * (time.monotonic() - began)
                sender.sendto(_sentence(east_m), ("127.0.0.1", port))

    thread = threading.Thread(target=send)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
