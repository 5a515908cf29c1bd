"""Made the files beside it, with the daemon and the commands of release 1.1.0. They are frozen: do
not make them again to pass a test. The keys in `files.tar.xz` were made for these tests alone.

    python -m tests.store.release_1_1_0.make FOLDER
"""

import asyncio
import base64
import gzip
import json
import sys
import tarfile
import tempfile
import time
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np

from tests.releases import interface
from tests.store.release_1_0_0 import make as first
from tests.support import heights, tiles
from tests.support.node import run_command, until
from tests.support.release import Release110
from tests.support.upstream import FakeUpstream, Reply

FROZEN = Path(__file__).parent
TABLES = first.TABLES | {
    "layers": {
        "chart": {"url": "http://chart.example/{z}/{x}/{y}.jpg", "cache_headers": "obey"},
        "dem": {
            "url": "http://dem.example/{z}/{x}/{y}.png",
            "encoding": "terrarium",
            "max_zoom": 1,
        },
        "survey": {"overlay": True},
    },
    "links": {
        "harbour": {},
        "satellite": {"monthly_budget": "50MB", "price_per_mb": 4.5, "max_connections": 2},
    },
    "follow": {"zooms": [12, 13], "ahead": "2min", "radius": "300m"},
}
LAYERS = ["default", *TABLES["layers"]]
CHART_LIFETIME_S = 600
DONE = "d07e0000-6f0a-4d8e-9c31-7a2d4e6f8b90"
PAUSED = "9a05ed00-6f0a-4d8e-9c31-7a2d4e6f8b90"
HALF = "4a1f0000-6f0a-4d8e-9c31-7a2d4e6f8b90"
UNFINISHED = {
    PAUSED: {"zoom": 3, "bbox": [-179, 1, -1, 85], "name": "Paused"},
    HALF: {"zoom": 3, "bbox": [1, 1, 179, 85], "name": "Half", "priority": 80},
}
ROUTE = {"type": "LineString", "coordinates": [[30, 0.01], [30.1, 0.01], [30.1, 0.06]]}
FIX = {"lon": 30.01, "lat": 0.01, "course_deg": 90, "speed_mps": 20}


def tables(upstream):
    return TABLES | {"upstream": first.tables(upstream)["upstream"]}


def answer_of(host, tile):
    if tile in first.ABSENT:
        return Reply(404)
    if host == "dem.example":
        return Reply(200, heights.height_tile(np.full((256, 256), 100.5 + sum(tile))))
    if host == "chart.example":
        lifetime = {"Cache-Control": f"max-age={CHART_LIFETIME_S}"}
        return Reply(200, tiles.jpeg(*tile, edition=3), lifetime)
    return Reply(200, tiles.jpeg(*tile))


def serve_layers(upstream):
    upstream.every = lambda request, _: answer_of(urlsplit(request.path).hostname, request.tile)


def unpack(part, folder):
    """Writes the files of `node`, `exported` or `keys` into the folder."""
    with tarfile.open(FROZEN / "files.tar.xz") as tar:
        for member in tar:
            top, _, name = member.name.partition("/")
            if top == part:
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                (folder / name).write_bytes(tar.extractfile(member).read())
    return folder


async def succeed(command):
    done = await command
    assert done.returncode == 0, done.stdout + done.stderr


async def make_keys(folder):
    folder.mkdir()
    issuer = folder / "issuer.key"
    options = Release110.from_release({"cwd": folder})
    await succeed(run_command("key", "new", issuer, **options))
    for name, *rights in (["station"], ["boat-7", "--tiles-only"]):
        await succeed(run_command("key", "issue", name, "--issuer", issuer, *rights, **options))


async def fill_layers(node, folder):
    await node.patch("/api/v1/link", {"use": "harbour"})
    await node.prefetch(id=DONE, name="Three layers", layers=["default", "chart", "dem"])
    paths = await first.fill_tiles(node, folder)
    await succeed(node.command("import", folder, "--layer", "survey", "--name", "Survey"))
    return [*paths, "/elevation?lat=45&lon=13"]


async def follow_route(node):
    home = {"lat": 0.0, "lon": 29.98}
    await node.ask("PUT", "/api/v1/follow/route", {"geometry": ROUTE, "home": home})
    await node.post("/api/v1/position", FIX)

    async def is_on_board():
        return (await node.get("/api/v1/follow")).json["ends_at"] == "route-end"

    await until(is_on_board)
    await asyncio.sleep(6)  # for the line home, and its commit
    return ["/api/v1/follow", "/api/v1/follow/map"]


async def leave_unfinished(node, upstream):
    await node.patch("/api/v1/link", {"use": "satellite"})
    await node.patch("/api/v1/links/satellite", {"monthly_budget": "80MB", "rate": "5MB/s"})
    await node.patch("/api/v1/links/harbour", {"daily_budget": "77MB"})
    await node.get("/layers/chart/tiles/7/1/2", headers={"X-Job-Priority": "50"})
    for job_id, fields in UNFINISHED.items():
        upstream.hold()
        await node.submit(id=job_id, layers=["default", "chart"], **fields)
        upstream.let_through(20)
        await node.job_when(job_id, tiles_downloaded=20)
        if job_id == PAUSED:
            assert (await node.patch(f"/api/v1/jobs/{job_id}", {"paused": True})).status == 200
        else:
            await node.patch("/api/v1/link", {"offline": True})
        upstream.release()
        await asyncio.sleep(1)


async def export(node, folder):
    folder.mkdir()
    for name in ("chart.mbtiles", "chart.pmtiles"):
        await succeed(node.command("export", folder / name, "--job", DONE, "--layer", "chart"))
    await succeed(node.command("inventory", folder / "chart.list", "--layer", "chart"))
    await succeed(node.command("backup", folder / "backup"))


async def record(node, paths):
    paths += ["/api/v1/jobs", "/api/v1/link", "/api/v1/links", "/api/v1/status", "/api/v1/layers"]
    paths += ["/api/v1/ready", "/tiles/metadata/node"]
    paths += [f"/layers/{layer}/tiles/metadata/info" for layer in LAYERS]
    paths += [f"/api/v1/coverage{first.EVERYWHERE}&layer={layer}" for layer in LAYERS]
    jobs = (await node.get("/api/v1/jobs")).json["jobs"]
    paths += [f"/api/v1/jobs/{job['id']}/coverage" for job in jobs]
    answers = {path: await node.get(path) for path in paths}
    assert {answer.status for answer in answers.values()} == {200}, answers
    recorded = {"written_at": time.time(), "inventory": {}, "tiles": {}}
    recorded["get"] = {path: answer.json for path, answer in answers.items()}
    for layer in LAYERS:
        query = "SELECT zoom_level, tile_column, (1 << zoom_level) - 1 - tile_row FROM tiles"
        held = sorted(node.sql(query, layer=None if layer == "default" else layer))
        asked = {"tiles": [dict(zip("zxy", t, strict=True)) for t in held[:3] + first.ABSENT]}
        listed = await node.post(f"/layers/{layer}/inventory", asked)
        recorded["inventory"][layer] = [asked, listed.json]
        served = {"/".join(map(str, tile)): await node.layer_tile(layer, *tile) for tile in held}
        recorded["tiles"][layer] = {
            name: [answer.headers["ETag"], base64.b64encode(answer.body).decode()]
            for name, answer in served.items()
        }
    await node.post("/api/v1/position", FIX)
    followed = (await node.get("/api/v1/follow")).json
    recorded["with_fix"] = {k: followed[k] for k in ("state", "route", "ready_ahead_m", "ends_at")}
    return recorded


def pack(work, target):
    with tarfile.open(target, "w:xz") as tar:
        for part in ("node", "exported", "keys"):
            for path in sorted((work / part).rglob("*")):
                if path.is_file() and not path.name.startswith(("satcached.toml", ".")):
                    member = tarfile.TarInfo(str(path.relative_to(work)))
                    member.size = path.stat().st_size
                    with path.open("rb") as content:
                        tar.addfile(member, content)


async def make(work, target):
    upstream = FakeUpstream()
    serve_layers(upstream)
    auth = {"secret_file": str(work / "secret")}
    node = Release110(work / "node", auth=auth, **tables(upstream))
    boat = Release110(work / "boat", auth=auth, server={"name": "boat-7"})
    try:
        await node.start()
        await boat.start()
        paths = await fill_layers(node, work / "folder") + await first.fill_locations(node)
        paths += await first.fill_areas(node) + await first.fill_fleet(node, boat)
        paths += await follow_route(node)
        await leave_unfinished(node, upstream)
        await node.restart()
        await node.job_when(HALF, waiting_for="link")
        answers = await record(node, paths)
        await export(node, work / "exported")
        offered = await interface.of_api(node) | interface.of_commands(node.from_release({}))
    finally:
        await node.stop()
        await boat.stop()
        upstream.stop()
    await make_keys(work / "keys")
    pack(work, target / "files.tar.xz")
    served = json.dumps(answers.pop("tiles")).encode()
    (target / "tiles.json.gz").write_bytes(gzip.compress(served, mtime=0))
    text = json.dumps(answers, indent=1).replace(str(node.folder), "FOLDER")
    (target / "answers.json").write_text(text + "\n")
    (target / "interface.txt.gz").write_bytes(
        gzip.compress("\n".join(sorted(offered)).encode(), mtime=0)
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        asyncio.run(make(Path(temporary), Path(sys.argv[1])))
