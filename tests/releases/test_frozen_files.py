"""The stores and files that release 1.1.0 wrote open whole, and give the answers that it gave."""

import base64
import gzip
import json
from urllib.parse import urlsplit

import pytest

from tests.store.release_1_0_0.make import ABSENT
from tests.store.release_1_1_0 import make
from tests.support.clock import FakeClock
from tests.support.release import assert_tiles_are_served, changed_answers, differences

ANSWERS = json.loads((make.FROZEN / "answers.json").read_text())
TILES = json.loads(gzip.decompress((make.FROZEN / "tiles.json.gz").read_bytes()))


@pytest.fixture
def empty(make_node, upstream):
    make.serve_layers(upstream)
    return make_node(clock=FakeClock(ANSWERS["written_at"] + 5), **make.tables(upstream))


@pytest.fixture
async def old(empty):
    make.unpack("node", empty.folder)
    await empty.start()
    await empty.job_when(make.HALF, waiting_for="link")
    return empty


@pytest.fixture
def exported(tmp_path):
    return make.unpack("exported", tmp_path / "exported")


async def assert_layers_are_served(node):
    for layer, tiles in TILES.items():
        await assert_tiles_are_served(node, tiles, f"/layers/{layer}/tiles")


async def test_every_tile_and_every_old_field_is_as_the_release_gave_it(old, upstream):
    changed = await changed_answers(old, ANSWERS["get"])
    for layer, (asked, answer) in ANSWERS["inventory"].items():
        listed = await old.post(f"/layers/{layer}/inventory", asked)
        changed += differences(answer, listed.json, f"inventory of {layer}")
    assert changed == []
    await assert_layers_are_served(old)
    for layer in ("default", "chart"):
        assert (await old.layer_tile(layer, *ABSENT[0])).headers["X-Tile-Status"] == "absent"
    assert upstream.requests == []


async def test_unfinished_jobs_fetch_only_what_they_lack_and_the_stores_stay_sound(old, upstream):
    await old.patch("/api/v1/link", {"offline": False})
    half = await old.finished(make.HALF)
    assert (await old.job(make.PAUSED))["status"] == "paused"
    await old.patch(f"/api/v1/jobs/{make.PAUSED}", {"paused": False})
    for job in (half, await old.finished(make.PAUSED)):
        assert (job["status"], job["tiles_downloaded"]) == ("completed", 32)
    lacking = [
        (host, (3, x, y))
        for layer, host in (("chart", "chart.example"), ("default", "tiles.example"))
        for x in range(8)
        for y in range(4)
        if f"3/{x}/{y}" not in TILES[layer]
    ]
    assert 0 < len(lacking) < 32
    assert sorted((urlsplit(r.path).hostname, r.tile) for r in upstream.requests) == lacking
    link, before = await old.link(), ANSWERS["get"]["/api/v1/link"]
    assert (link["name"], link["used_total"] > before["used_total"]) == ("satellite", True)
    await old.restart()
    await assert_layers_are_served(old)
    await old.stop()
    await make.succeed(old.command("check"))


async def test_only_the_layer_that_obeys_cache_headers_goes_stale(old):
    async def statuses():
        answers = [await old.layer_tile(layer, 0, 0, 0) for layer in ("default", "chart")]
        return [answer.headers["X-Tile-Status"] for answer in answers]

    assert await statuses() == ["hit", "hit"]
    old.clock.advance(make.CHART_LIFETIME_S)
    assert await statuses() == ["hit", "stale"]


async def test_the_stored_route_is_followed_and_its_tiles_are_on_board(old):
    await old.post("/api/v1/position", make.FIX)
    assert list(differences(ANSWERS["with_fix"], (await old.get("/api/v1/follow")).json)) == []


async def test_the_backup_can_be_restored(empty, exported):
    for path in (exported / "backup").glob("*.mbtiles"):
        is_default = path.stem in ("default", "tiles")
        path.rename(empty.store_path if is_default else empty.folder / path.name)
    await empty.start()
    await empty.job_when(make.HALF, waiting_for="link")
    kept = {path: ANSWERS["get"][path] for path in ("/api/v1/jobs", "/api/v1/links")}
    assert await changed_answers(empty, kept) == []
    await assert_layers_are_served(empty)


async def test_a_new_backup_may_replace_the_old_one(old, exported):
    await make.succeed(old.command("backup", exported / "backup", "--force"))


@pytest.mark.parametrize("name", ["chart.mbtiles", "chart.pmtiles"])
async def test_an_export_is_imported_with_its_area_and_absent_tiles(empty, exported, name):
    await empty.start()
    await make.succeed(empty.command("import", exported / name, "--layer", "chart"))
    (job,) = (await empty.get("/api/v1/jobs")).json["jobs"]
    assert (job["name"], job["status"]) == ("Three layers (layer chart)", "completed")
    assert (job["tiles_total"], job["tiles_absent"]) == (21, len(ABSENT))
    for tile, (_, body) in TILES["chart"].items():
        if tile.startswith(("0/", "1/", "2/")):
            answer = await empty.get(f"/layers/chart/tiles/{tile}?fetch=false")
            assert answer.body == base64.b64decode(body), tile


async def test_the_inventory_file_leaves_out_what_its_node_held(old, exported):
    await old.patch("/api/v1/link", {"offline": False})
    await old.finished(make.HALF)
    lacking = sum(f"3/{x}/{y}" not in TILES["chart"] for x in range(4, 8) for y in range(4))
    update = exported / "update.mbtiles"
    done = await old.command("export", update, "--missing-from", exported / "chart.list", "--json")
    written = json.loads(done.stdout)
    assert (written["tiles_exported"], written["tiles_same"]) == (lacking, len(TILES["chart"]))
