"""Layers that are made with no config: by the API, a command or an import."""

import asyncio
import json

import pytest

from satcached.config import config_file
from tests.support import tiles
from tests.support.tile_files import mbtiles

PLACE = (2, 1, 1)


def survey(tmp_path):
    return mbtiles(tmp_path / "flight.mbtiles", {PLACE: tiles.jpeg(edition=5)})


def files_of(node, name):
    return sorted(path.name for path in node.folder.glob(f"{name}.*"))


async def create(node, name, **fields):
    return await node.post("/api/v1/layers", {"name": name} | fields)


async def reload(node, **tables):
    node.configure(**tables)
    await node.daemon.reload(config_file.load(node.config_path))


@pytest.mark.parametrize("is_running", [True, False])
async def test_an_import_makes_a_layer_that_is_remembered(node, tmp_path, is_running):
    if not is_running:
        await node.stop()
    config = node.config_path.read_text()
    done = await node.command("import", survey(tmp_path), "--layer", "survey", "--create")
    assert done.returncode == 0, done.stderr
    assert node.config_path.read_text() == config
    exported = await node.command("export", tmp_path / "out.pmtiles", "--layer", "survey")
    assert "Exported 1 tile" in exported.stdout
    await node.restart()
    await reload(node)
    assert (await node.layer_tile("survey", *PLACE)).body == tiles.jpeg(edition=5)
    assert (await node.layers())["survey"]["created"]


async def test_a_new_layer_takes_the_kind_and_the_name_of_an_export(start, tmp_path):
    station = await start(**{"layers.marks": {"overlay": True}})
    await station.post("/api/v1/imports/file?layer=marks", survey(tmp_path).read_bytes())
    await station.command("export", file := tmp_path / "out.mbtiles", "--layer", "marks")
    boat = await start()
    await boat.post("/api/v1/imports/file?create=true", file.read_bytes())
    marks = (await (await boat.restart()).layers())["marks"]
    assert (marks["overlay"], marks["tiles"]) == (True, 1)


@pytest.mark.parametrize("is_running", [True, False])
async def test_a_refused_import_leaves_no_layer(node, tmp_path, is_running):
    if not is_running:
        await node.stop()
    file = mbtiles(tmp_path / "a.mbtiles", {PLACE: tiles.noise("PNG")})
    done = await node.command("import", file, "--layer", "dem", "--create", "--encoding", "mapbox")
    assert "Nothing was changed" in done.stderr
    assert list(await (await node.restart()).layers()) == ["default"]
    assert files_of(node, "dem") == []


async def test_an_import_that_ends_before_its_first_tile_leaves_no_layer(node):
    header = {"name": "a", "tiles": 1, "bytes": 9, "vector": False, "layer": "new", "create": {}}
    refused = await node.post("/api/v1/imports", header | {"extents": [[0, 0, 5, 0, 5]]})
    assert (refused.status, list(await node.layers())) == (400, ["default"])
    begun = await node.post("/api/v1/imports", header | {"extents": [[0, 0, 0, 0, 0]]})
    assert list(await node.layers()) == ["default", "new"]
    await node.post(f"/api/v1/imports/{begun.json['id']}/abort")
    assert list(await (await node.restart()).layers()) == ["default"]
    assert (files_of(node, "new"), (await node.get("/api/v1/jobs")).json["jobs"]) == ([], [])


async def test_the_config_wins_and_keeps_the_tiles(node, tmp_path):
    await node.post("/api/v1/imports/file?layer=survey&create=true", survey(tmp_path).read_bytes())
    await reload(node, **{"layers.survey": {"overlay": True}})
    layer = (await node.layers())["survey"]
    assert (layer["created"], layer["overlay"], layer["tiles"]) == (False, True, 1)
    assert (await node.ask("DELETE", "/api/v1/layers/survey")).status == 409
    await reload(node, **{"layers.survey": None, "layers.renamed": {"path": "survey.mbtiles"}})
    assert {name: each["tiles"] for name, each in (await node.layers()).items()} == {
        "default": 0,
        "renamed": 1,
    }


async def test_deleting_says_what_goes_and_spares_a_shared_job(node, tmp_path):
    await node.post("/api/v1/imports/file?layer=survey&create=true", survey(tmp_path).read_bytes())
    shared = await node.submit(0, layers=["default", "survey"], name="harbour")
    assert "harbour" in (await node.ask("DELETE", "/api/v1/layers/survey")).text
    await node.post(f"/api/v1/jobs/{shared}/delete")
    asked = await node.command("layers delete", "survey", "--dry-run")
    assert "survey.mbtiles (1 tile, " in asked.stdout
    assert files_of(node, "survey")
    gone = json.loads((await node.command("layers delete", "survey", "--yes", "--json")).stdout)
    assert (gone["tiles"], len(gone["jobs"]), files_of(node, "survey")) == (1, 1, [])
    assert list(await (await node.restart()).layers()) == ["default"]
    assert (await node.get("/api/v1/jobs")).json["jobs"] == []
    assert (await create(node, "survey")).json["problems"] == []


async def test_what_cannot_be_made(node, monkeypatch):
    (node.folder / "mine.mbtiles").write_text("a user's file")
    expected = {"../up": 400, "": 400, "a\n": 400, "Default": 409, "tiles": 409, "mine": 409}
    assert {name: (await create(node, name)).status for name in expected} == expected
    assert (node.folder / "mine.mbtiles").read_text() == "a user's file"
    assert (await node.post("/api/v1/layers", {"name": "a"}, token=None)).status == 401
    assert (await node.ask("DELETE", "/api/v1/layers/default")).status == 409
    (node.folder / "locked.mbtiles.lock").symlink_to("no/such/folder")
    assert "cannot be made" in (await create(node, "locked")).text
    assert list(await node.layers()) == ["default"]
    monkeypatch.setattr("satcached.config.created_layers.MAX_LAYERS", 0)
    assert "at most" in (await create(node, "a")).text


async def test_changes_at_the_same_moment_lose_nothing(node):
    *answers, _ = await asyncio.gather(
        *(create(node, name) for name in "aab"), reload(node, **{"layers.c": {}})
    )
    assert sorted(answer.status for answer in answers) == [201, 201, 409]
    assert set(await node.layers()) == {"default", "a", "b", "c"}
    assert set(await (await node.restart()).layers()) == {"default", "a", "b", "c"}


async def test_a_stack_keeps_its_members_and_never_stops_a_start(start):
    node = await start(**{"layers.chart": {}})
    await create(node, "survey")
    assert (await create(node, "best", stack=["default", "nothing"])).status == 400
    assert (await create(node, "best", stack=["chart", "survey"])).json["kind"] == "stack"
    assert "stack best" in (await node.ask("DELETE", "/api/v1/layers/survey")).text
    await node.restart(**{"layers.chart": None, "layers.own": {"stack": ["default", "survey"]}})
    layers = await node.layers()
    assert layers["own"]["members"] == ["default", "survey"]
    assert "no layer 'chart'" in layers["best"]["problems"][0]
    assert (await node.ask("DELETE", "/api/v1/layers/best")).json["file"] is None
    assert set(await node.layers()) == {"default", "own", "survey"}
