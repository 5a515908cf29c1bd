"""What a vehicle's first fetch from its station costs, and a refresh in which 8 tiles changed."""

import asyncio
import contextlib
import math
import random
import sqlite3
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from bench import imagery
from bench.daemon import Daemon, square
from bench.far_upstream import FarUpstream
from bench.namespaces import SERVER_ADDRESS, Network, network
from bench.report import table
from bench.threaded_server import serving
from satcached.geo.span import Span

AREA = square(40)
CHANGED = 8
CUT_S = 1.0
# The vehicle's link rate, the area, and whether the link is cut half-way.
CASES = [("5MB/s", AREA, False), ("5MB/s", AREA, True), ("500kB/s", square(12), False)]
CASES += [("64kB/s", square(5), False)]


@dataclass
class Relay:
    """Stands before the station, counts the HTTP bytes both ways, and can cut the link."""

    station_port: int
    port: int = 0
    total: int = 0
    requests: int = 0
    cut_at: float = math.inf  # when `total` reaches this
    _cut_until: float = 0

    @contextlib.contextmanager
    def running(self) -> Iterator["Relay"]:
        with serving(self._serve, SERVER_ADDRESS) as self.port:
            yield self

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.suppress(asyncio.CancelledError):
            answers, station = await asyncio.open_connection("127.0.0.1", self.station_port)
            await asyncio.gather(self._copy(reader, station), self._copy(answers, writer))

    async def _copy(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.closing(writer), contextlib.suppress(ConnectionError):
            while (data := await reader.read(65536)) and time.monotonic() >= self._cut_until:
                if is_cut := self.total + len(data) >= self.cut_at:
                    data = data[: int(self.cut_at) - self.total]
                    self.cut_at, self._cut_until = math.inf, time.monotonic() + CUT_S
                self.total += len(data)
                self.requests += data.startswith((b"GET /", b"POST /"))
                writer.write(data)
                await writer.drain()
                if is_cut:
                    return


def run(folder: Path) -> None:
    first_rows, refresh_rows = [], []
    changed = set(random.Random(1).sample(list(AREA.tiles()), CHANGED))
    with network() as net, contextlib.ExitStack() as stack:
        with net.server.entered():
            upstream = stack.enter_context(FarUpstream().running())
            station = Daemon(folder / "station", f'[upstream]\nurl = "{upstream.url}"')
            stack.enter_context(station.running())
            relay = stack.enter_context(Relay(station.port).running())
            station.finish(own_job := station.submit(AREA))
        (folder / "token").write_text(station.tiles_token())
        url = f"http://{SERVER_ADDRESS}:{relay.port}/tiles/{{z}}/{{x}}/{{y}}"
        settings = f'[upstream]\nurl = "{url}"\ntoken_file = "{folder}/token"\n[link]\n'
        refreshing = []
        for number, (rate, area, is_cut) in enumerate(CASES):
            name, size = f"{area.size:,} tiles at {rate}{', cut' * is_cut}", _size(area)
            with net.node.entered():
                vehicle = Daemon(folder / str(number), f'{settings}rate = "{rate}"')
                stack.enter_context(vehicle.running())
                with _counting(net, relay, size // 2 if is_cut else math.inf) as cost:
                    vehicle.finish(job := vehicle.submit(area))
            _require_same(vehicle, station, area)
            first_rows.append([name, cost[0], *(f"{each / size:.4f}" for each in cost[1:])])
            refreshing += [(name, vehicle, job, is_cut)] * (area == AREA)
        upstream.changed = changed
        with net.server.entered():
            _refresh(station, own_job)
        size = sum(len(upstream.tile(*tile)) for tile in changed)
        for name, vehicle, job, is_cut in refreshing:
            with (
                net.node.entered(),
                _counting(net, relay, size // 2 if is_cut else math.inf) as cost,
            ):
                _refresh(vehicle, job)
            _require_same(vehicle, station, AREA)
            each = (f"{(total - size) / (AREA.size - CHANGED):.1f}" for total in cost[1:])
            refresh_rows.append([name, cost[0], *each])
    header = ["", "Requests", "HTTP", "IP"]
    table("A first fetch from a station, over the tiles' bytes", header, first_rows)
    title = f"A refresh with {CHANGED} changed: bytes for each unchanged tile"
    table(title, header, refresh_rows)


@contextlib.contextmanager
def _counting(net: Network, relay: Relay, cut_after: float) -> Iterator[list[int]]:
    """The list gets the requests, the HTTP bytes and the IP bytes."""
    relay.total, relay.requests, relay.cut_at = 0, 0, cut_after
    cost: list[int] = []
    before = sum(net.node.ip_bytes())
    yield cost
    cost += relay.requests, relay.total, sum(net.node.ip_bytes()) - before
    if relay.cut_at < math.inf:
        raise RuntimeError("the link was never cut")


def _size(area: Span) -> int:
    return sum(len(imagery.tile(*tile)) for tile in area.tiles())


def _refresh(node: Daemon, job: str) -> None:
    node.ask(f"/api/v1/jobs/{job}/refresh", {})
    node.finish(job)


def _require_same(vehicle: Daemon, station: Daemon, area: Span) -> None:
    def held(node: Daemon) -> set[object]:
        with contextlib.closing(sqlite3.connect(node.store)) as db:
            return set(db.execute("SELECT tile_column, tile_row, sha256 FROM tiles"))

    if len(held(vehicle) & held(station)) != area.size:
        raise RuntimeError("the vehicle does not hold the station's tiles")
