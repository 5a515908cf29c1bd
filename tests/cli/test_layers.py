"""The commands, on a node with several layers."""

import json
import os
import shutil

import msgspec
import pytest

from satcached.base.errors import Conflict, StoreError
from satcached.config import config_file
from satcached.config.units import format_size
from satcached.store.maintenance import backup, backup_folder
from satcached.transfer.service import ABANDONED_AFTER_S
from tests.support import tiles
from tests.support.node import run_command, until
from tests.support.release import Release
from tests.support.tile_files import GOOD, mbtiles, read
from tests.support.upstream import Reply

ALL = ["default", "chart", "dem"]
IMPORTS = "/api/v1/imports"
OFFER = {"name": "n", "tiles": 4, "bytes": 1, "vector": False, "extents": [[1, 0, 1, 0, 1]]}


@pytest.fixture
def chart(make_upstream):
    return make_upstream()


@pytest.fixture
def layers(chart, make_upstream):
    return {"chart": {"url": chart.url}, "dem": {"url": make_upstream().url, "max_zoom": 1}}


def rows(said):
    return [" ".join(line.split()) for line in said.stdout.splitlines()]


def back_up(node, target):
    config = config_file.load(node.config_path)
    stores = {name: config.store_of(name) for name in ALL}
    return backup_folder.back_up_layers(stores, target, lambda name: lambda done, total: None)


async def test_each_layers_figures_stand_beside_the_sums(start, layers, chart):
    node = await start(layers=layers)
    chart.every = Reply(404, b"")
    area = ("--bbox", "-180,-85,180,85", "--zoom", "0-2")
    said = await node.command("prefetch", *area, "--layer", "dem", "--layer", "chart")
    assert (said.returncode, "in layer chart" in said.stderr) == (1, True), said
    assert {"dem 5 5 0 0 1 yes", "chart 21 0 21 0 none NO"} <= set(rows(said))
    size = format_size((await node.layers())["dem"]["bytes"])
    assert f"- dem 0-1 5 5 {size} all" in rows(await node.command("jobs"))
    assert rows(await node.command("layers"))[3].startswith("dem store up jpg 0-1 5 ")


async def test_one_layer_of_a_job_travels_to_a_layer_with_no_source(
    start, make_node, layers, chart, tmp_path
):
    node, file = await start(layers=layers), tmp_path / "chart.pmtiles"
    chart.answers = {(1, x, y): Reply(404, b"") for x in (0, 1) for y in (0, 1)}
    await node.prefetch(zoom=(0, 1), layers=ALL, name="Bay")
    assert "choose one with --layer" in (await node.command("export", file, "--job", "Bay")).stderr
    said = await node.command("export", node.folder / "dem.mbtiles", "--force")
    assert "itself (layer dem)" in said.stderr
    await node.command("export", file, "--job", "Bay", "--layer", "chart")
    assert read(file) == {(0, 0, 0): chart.tile(0, 0, 0)}
    other = make_node(layers={"sea": {"overlay": True}})
    if os.geteuid() == 0:
        os.chown(other.folder, 1234, 1234)
    said = await other.command("import", file, "--layer", "sea", "--json")
    made = [*other.folder.glob("*.mbtiles*")]
    assert {path.stat().st_uid for path in made} == {other.folder.stat().st_uid}
    await other.command("export", tmp_path / "again.pmtiles", "--job", "Bay (layer chart)")
    assert read(tmp_path / "again.pmtiles") == read(file)
    await other.start()
    job_id = json.loads(said.stdout)["job_id"]
    await until(lambda: other.sql("SELECT id FROM jobs") == [(job_id,)])
    found = await other.coverage(job_id)
    assert (found["complete"], found["tiles_present"], found["tiles_absent"]) == (True, 1, 4)
    assert (await other.layers())["sea"]["tileset"] == (await node.layers())["chart"]["tileset"]


async def test_an_import_through_the_daemon_fills_only_its_layer(make_node, tmp_path):
    node = make_node(layers={"sea": {"overlay": True}, "newer": {"overlay": True}})
    node.sql("PRAGMA user_version = 999", layer="newer")
    await node.start()
    file = mbtiles(tmp_path / "m")
    said = await node.command("import", file, "--layer", "sea", "--json")
    job = await node.job(json.loads(said.stdout)["job_id"])
    assert (job["status"], job["tiles_downloaded"]) == ("completed", len(GOOD))
    assert [layer["tiles"] for layer in (await node.layers()).values()] == [0, len(GOOD), None]
    (node.folder / "newer.mbtiles").unlink()
    assert (await node.command("import", file, "--layer", "newer")).returncode == 1
    assert not (node.folder / "newer.mbtiles").exists()
    too_large = await node.post(IMPORTS, OFFER | {"layer": "sea", "bytes": 2**50})
    assert "layers.sea.max_size" in too_large.text


async def test_a_layers_import_ends_when_cancelled_or_abandoned(start, monkeypatch):
    monkeypatch.setattr("satcached.transfer.service.WATCH_EVERY_S", 0.01)
    node, offer = await start(layers={"sea": {"overlay": True}}), OFFER | {"layer": "sea"}
    cancelled, silent = [(await node.post(IMPORTS, offer)).json["id"] for _ in range(2)]
    batch = msgspec.msgpack.encode([(1, 0, 0, tiles.jpeg())])
    await node.ask("DELETE", f"/api/v1/jobs/{cancelled}")
    assert (await node.post(f"{IMPORTS}/{cancelled}/tiles", batch)).status == 409
    assert (await node.post(f"{IMPORTS}/{silent}/tiles", batch)).json["tiles_downloaded"] == 1
    node.clock.advance(ABANDONED_AFTER_S)
    assert "broken off" in (await node.finished(silent))["error"]
    assert (await node.coverage(silent))["tiles_missing"] == 3
    assert (await node.job(cancelled))["status"] == "cancelled"


async def test_a_backup_during_a_three_layer_job_restores(
    start, make_node, layers, chart, tmp_path
):
    node, target = await start(layers=layers), tmp_path / "copy"
    chart.hold()
    job_id = await node.submit(layers=ALL)
    chart.let_through(3)
    await node.job_when(job_id, lambda job: job["layers"][1]["tiles_downloaded"] == 3)
    said = await node.command("backup", target)
    assert (said.returncode, said.stdout.count("Backed up")) == (0, 3), said
    await node.stop()
    chart.release()
    restored = make_node(layers=layers, link={"offline": True})
    for file in target.glob("*.mbtiles"):
        shutil.copy(file, restored.folder)
    await restored.start()
    assert (await restored.coverage(job_id))["layers"][1]["tiles_present"] == 3
    await restored.patch("/api/v1/link", {"offline": False})
    assert (await restored.finished(job_id))["tiles_downloaded"] == 21 + 21 + 5
    assert (await restored.coverage(job_id))["complete"]


async def test_a_backup_replaces_only_a_backup_and_only_when_whole(
    start, layers, tmp_path, monkeypatch
):
    node, target = await start(layers=layers), tmp_path / "usb" / "copy"
    await node.stop()
    target.parent.mkdir()
    for _ in range(2):
        back_up(node, target)
    whole = {path.name: path.stat().st_ino for path in target.iterdir()}
    with monkeypatch.context() as patch, pytest.raises(StoreError):
        rename = type(target).rename
        patch.setattr(
            type(target), "rename", lambda a, b: rename(a, b / "x" if a.name == "new" else b)
        )
        back_up(node, target)
    (node.folder / "chart.mbtiles").write_bytes(b"garbage" * 999)
    said = await node.command("backup", target, "--force")
    assert (said.returncode, "Layer chart" in said.stderr) == (1, True)
    assert {path.name: path.stat().st_ino for path in target.iterdir()} == whole
    assert sorted(path.name for path in target.parent.iterdir()) == ["copy", "copy.incomplete"]
    assert {path.name for path in target.parent.glob("*.incomplete/*")} == set(whole) - {
        "chart.mbtiles"
    }
    (target / "notes.txt").touch()
    for folder in (target, target.parent, node.folder):
        with pytest.raises(Conflict):
            back_up(node, folder)


async def test_a_job_that_changes_between_the_snapshots_is_the_same_in_every_copy(
    start, layers, tmp_path, monkeypatch
):
    node = await start(layers=layers)
    await node.prefetch(zoom=(0, 0), layers=ALL)
    await node.stop()
    snapshot = backup.snapshot

    def unpin_first(path):
        for layer in (None, "chart", "dem") if path.stem == "dem" else ():
            node.sql("UPDATE jobs SET pinned = 0", layer=layer)
        return snapshot(path)

    monkeypatch.setattr(backup, "snapshot", unpin_first)
    back_up(node, tmp_path / "copy")
    for file in ("tiles", "chart", "dem"):
        assert node.sql("SELECT pinned FROM jobs", layer=tmp_path / "copy" / file) == [(0,)]


async def test_release_1_0_0_is_not_given_another_layers_tiles(make_node, tmp_path):
    old = await make_node(Release).start()
    remote = ("--url", old.url, "--token", old.token())
    said = await run_command("import", mbtiles(tmp_path / "m"), "--layer", "sea", *remote)
    assert (said.returncode, "too old to have layers" in said.stderr) == (1, True), said
    assert old.sql("SELECT count(*) FROM tiles") == [(0,)]


@pytest.mark.parametrize("part", ["completed", "processing"])
async def test_a_repaired_layers_job_is_queued_from_the_first_answer(start, layers, chart, part):
    node = await start(layers=layers)
    job_id = (await node.prefetch(layers=ALL))["id"]
    await node.stop()
    node.sql("UPDATE jobs SET status = ?", part, layer="dem")  # the stop may come between the two
    node.sql("UPDATE tiles SET tile_data = x'00' WHERE zoom_level = 1", layer="dem")
    (node.folder / "chart.mbtiles").rename(node.folder / "away")
    said = await node.command("check", "--repair", "--json")
    default, missing, dem = json.loads(said.stdout)["layers"]
    assert (said.returncode, default["sound"], missing["sound"]) == (1, True, False)
    assert dem["tiles_queued"] == 4
    assert (await node.command("check", "--layer", "dem")).returncode == 0
    (node.folder / "away").rename(node.folder / "chart.mbtiles")
    node.configure(link={"offline": True})
    await node.start()
    assert (await node.job(job_id))["status"] in ("queued", "processing")  # its runner may be first
    await node.patch("/api/v1/link", {"offline": False})
    await node.finished(job_id)
    assert (await node.coverage(job_id))["complete"]
