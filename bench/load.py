"""Random reads with wrk, on a core of its own."""

import re
import subprocess
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

from bench.processes import CLIENT_CORE, installed, pinned
from satcached.geo.span import Span

SCRIPT = """
local requests = {}
function init()
  math.randomseed(%(seed)d)
  for x = %(x0)d, %(x1)d do for y = %(y0)d, %(y1)d do
    requests[#requests + 1] = wrk.format("GET", string.format("%(path)s", x, y))
  end end
end
function request() return requests[math.random(#requests)] end
function done(s, latency)
  local e = s.errors
  print("result", s.requests / s.duration * 1e6, latency:percentile(99) / 1000,
        latency.max / 1000,
        s.bytes / s.requests, e.connect + e.read + e.write + e.status + e.timeout)
end
"""


class Load(NamedTuple):
    per_second: float
    p99_ms: float
    longest_ms: float
    answer_bytes: float
    errors: float


def read(
    folder: Path, template: str, span: Span, seconds: int, connections: int = 16, seed: int = 1
) -> Load:
    url = urlsplit(template.format(z=span.z, x="%d", y="%d"))
    path = f"{url.path}?{url.query}" if url.query else url.path
    script = folder / f"read-{span.size}-{connections}.lua"  # two may run at once
    script.write_text(SCRIPT % (span._asdict() | {"path": path, "seed": seed}))
    command = [installed("wrk"), "-t1", f"-c{connections}", f"-d{seconds}s", "-s", script]
    said = subprocess.check_output(
        pinned([*command, f"http://{url.netloc}"], CLIENT_CORE), text=True
    )
    return Load(*map(float, re.findall(r"result\s(.*)", said)[0].split()))
