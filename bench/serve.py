"""Serving stored tiles, beside nginx, MapCache and MapProxy."""

import contextlib
import subprocess
import time
import urllib.request
from pathlib import Path
from statistics import median

from bench import imagery, load, peers
from bench.daemon import Daemon, square
from bench.processes import CLIENT_CORE, SERVER_CORE, installed
from bench.report import table
from satcached.geo.span import Span

ROUNDS = 5
ROUND_S = 2
WHOLE, HOT = square(141), square(20)
STATIC, PROXY_CACHE = "nginx, static files", "nginx, `proxy_cache`"
PLAIN = "satcached, another layer"
STACK_TOP, STACK_BOTTOM = "satcached, a stack's top member", "satcached, a stack's bottom member"
STACK_TARGET = 0.8  # of a plain layer's rate
LAYERS = """
[layers.second]
path = "second.mbtiles"
[layers.mbtiles]
path = "export.mbtiles"
read_only = true
[layers.pmtiles]
path = "export.pmtiles"
[layers.empty]
[layers.top]
stack = ["default", "second"]
[layers.bottom]
stack = ["second", "empty"]
"""


def run(folder: Path) -> None:
    files = folder / "files"
    write_files(files, WHOLE)
    with contextlib.ExitStack() as stack:
        origin = stack.enter_context(peers.nginx(folder, f"root {files};", CLIENT_CORE))
        daemon = _filled(folder / "satcached", f'[upstream]\nurl = "{origin}"')
        stack.enter_context(daemon.running(SERVER_CORE))
        ours, options = daemon.template, "?wait=20ms&fetch=false&fallback=parent"
        servers = {
            STATIC: stack.enter_context(peers.nginx(folder, f"root {files};")),
            "satcached": ours,
            "satcached, with `wait`, `fetch` and `fallback`": ours + options,
            PLAIN: ours.replace("/tiles", "/layers/second/tiles"),
            STACK_TOP: ours.replace("/tiles", "/layers/top/tiles"),
            STACK_BOTTOM: ours.replace("/tiles", "/layers/bottom/tiles"),
            PROXY_CACHE: stack.enter_context(peers.nginx_cache(folder, origin)),
            "satcached, read-only MBTiles": ours.replace("/tiles", "/layers/mbtiles/tiles"),
            "satcached, read-only PMTiles": ours.replace("/tiles", "/layers/pmtiles/tiles"),
            "MapCache under Apache": stack.enter_context(peers.mapcache(folder, files)),
            "MapProxy under gunicorn": stack.enter_context(
                peers.mapproxy(folder, origin, daemon.store)
            ),
        }
        for name, template in servers.items():  # fills the caches, and checks the bytes
            _fetch(template, WHOLE if name == PROXY_CACHE else square(3))
        for span in (HOT, WHOLE):
            _compare(folder, servers, span)


def _filled(folder: Path, settings: str) -> Daemon:
    """Each of its layers holds all the tiles."""
    daemon = Daemon(folder, settings)
    with daemon.running():
        daemon.finish(daemon.submit(WHOLE))

    def command(*words: str) -> None:
        config = ["--config", "satcached.toml"]
        subprocess.run(
            [installed("satcached"), *words, *config], cwd=folder, check=True, capture_output=True
        )

    command("export", "export.mbtiles")
    command("export", "export.pmtiles")
    daemon.configure(settings + LAYERS)
    command("import", "export.mbtiles", "--layer", "second")
    return daemon


def write_files(root: Path, span: Span) -> None:
    for tile in span.tiles():
        path = root / f"{tile}.jpg"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(imagery.tile(*tile))


def start_to_first_tile(daemon: Daemon) -> float:
    began = time.monotonic()
    with daemon.running():
        _fetch(daemon.template, square(1))
        return time.monotonic() - began


def _fetch(template: str, span: Span) -> None:
    for tile in span.tiles():
        with urllib.request.urlopen(template.format(**tile._asdict())) as answer:
            if answer.read() != imagery.tile(*tile):
                raise RuntimeError(f"{template} serves other bytes for {tile}")


def _compare(folder: Path, servers: dict[str, str], span: Span) -> None:
    """Many short turns, so that a drift in the machine's speed reaches all servers alike."""
    rates: dict[str, list[float]] = {name: [] for name in servers}
    for seed in range(ROUNDS * ROUND_S):
        for name, template in servers.items():
            result = load.read(folder, template, span, 1, seed=seed)
            if result.errors > result.per_second / 100 or result.answer_bytes < 14_000:
                raise RuntimeError(f"{name} did not serve the tiles: {result}")
            rates[name].append(result.per_second)
    rate = {name: median(each) for name, each in rates.items()}
    table(
        f"{span.size:,} tiles",
        ["Server", "Requests/s", "Over static files", "Over `proxy_cache`"],
        [
            [name, f"{own:,.0f}", f"{own / rate[STATIC]:.2f}", f"{own / rate[PROXY_CACHE]:.2f}"]
            for name, own in rate.items()
        ],
    )
    table(
        f"A stack's untouched tile, {span.size:,} tiles",
        ["Server", "Over a plain layer", "Target"],
        [[n, f"{rate[n] / rate[PLAIN]:.2f}", STACK_TARGET] for n in (STACK_TOP, STACK_BOTTOM)],
    )
