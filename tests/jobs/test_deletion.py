"""A job's size, its name, and deleting it."""

import json

import pytest
from click.testing import CliRunner

from satcached.cli.commands import satcached
from tests.follow.test_follow import FOLLOW, at, corridor, report, settled

WEST = [-180, -85, -1, 85]


def stored(node, layer=None):
    return node.sql("SELECT total(length(tile_data)) FROM tiles", layer=layer)[0][0]


async def test_delete_frees_what_it_said_in_every_layer_and_keeps_shared_tiles(start, upstream):
    node = await start(**{"layers.chart": {"url": upstream.url}})
    job = await node.prefetch(2, layers=["default", "chart"])
    west = await node.prefetch(2, bbox=WEST)
    await node.prefetch(2, pinned=False)
    path, before = f"/api/v1/jobs/{job['id']}", stored(node) + stored(node, "chart")
    size = (await node.get(f"{path}/size")).json
    assert (size["tiles"], size["bytes"]) == (32, before)
    assert (await node.post(f"{path}/delete")).json == size
    assert stored(node) + stored(node, "chart") == before - size["bytes_freed"]
    held = await node.coverage(west["id"])
    assert (held["complete"], held["bytes"]) == (True, before - size["bytes_freed"])
    assert node.sql("SELECT count(*) FROM jobs", layer="chart") == [(0,)]
    await node.restart()
    assert [(await node.get(path)).status, (await node.post(f"{path}/delete")).status] == [404] * 2


async def test_a_job_can_be_deleted_while_it_waits_or_without_its_layer(start, upstream):
    node = await start(**{"layers.chart": {"url": upstream.url}})
    job = await node.prefetch(1, layers=["default", "chart"])
    await node.restart(**{"layers.chart": None}, link={"offline": True})
    waiting = await node.submit(3)
    answers = [await node.post(f"/api/v1/jobs/{each}/delete") for each in (job["id"], waiting)]
    assert [answer.json["layers_unavailable"] for answer in answers] == [["chart"], []]
    assert (await node.get("/api/v1/jobs")).json["jobs"] == []
    assert (await node.status())["queue"]["tiles_left"] == 0


async def test_the_commands_rename_and_ask_before_they_delete(start_process):
    node = await start_process()
    job = await node.prefetch(1, name="old")
    await node.prefetch(1, bbox=WEST)
    assert " kB " in (await node.command("jobs rename", "old", "Pier 7")).stdout
    size = json.loads((await node.command("jobs delete", "Pier 7", "--dry-run", "--json")).stdout)
    assert 0 < size["bytes_freed"] < size["bytes"] == stored(node)
    words = ["jobs", "delete", "Pier 7", "--config", str(node.config_path)]
    refused = CliRunner().invoke(satcached, words, input="n\n")
    assert (refused.exit_code, "frees" in refused.stdout, stored(node)) == (1, True, size["bytes"])
    ended = await node.command("jobs delete", "Pier 7", "--yes")
    assert (ended.returncode, "Other jobs pin the other" in ended.stdout) == (0, True)
    assert (await node.get(f"/api/v1/jobs/{job['id']}")).status == 404


async def test_a_destructive_command_refuses_a_name_that_two_jobs_have(node):
    older = await node.prefetch(1, name="Harbour")
    newer = await node.prefetch(0, name="Harbour", pinned=False)
    for command, *flags in (("delete", "--yes"), ("cancel", "--discard"), ("unpin",)):
        ended = await node.command(f"jobs {command}", "Harbour", *flags)
        listed = f"{newer['id']} (not pinned), {older['id']} (pinned)"
        assert (ended.returncode, listed in ended.stderr) == (1, True)
    assert [await node.job(job["id"]) for job in (older, newer)] == [older, newer]
    assert (await node.command("jobs delete", newer["id"][:8], "--yes")).returncode == 0


async def test_it_says_first_what_an_unpinned_job_loses(start, upstream):
    node = await start(**{"layers.chart": {"url": upstream.url}})
    job = await node.prefetch((1, 2), layers=["default", "chart"], name="old")
    other = await node.prefetch((0, 2), bbox=WEST, layers=["default", "chart"], pinned=False)
    await node.prefetch(0, pinned=False)  # it shares nothing
    await node.prefetch(1)
    size = (await node.get(f"/api/v1/jobs/{job['id']}/size")).json
    assert size["takes_from"] == [{"id": other["id"], "name": None, "tiles": 18}]
    said = (await node.command("jobs delete", "old", "--yes")).stdout
    assert said.index(f"18 tiles of job {other['id'][:8]}") < said.index("Deleted")
    assert (await node.coverage(other["id"]))["tiles_missing"] == 18


@pytest.mark.parametrize(("method", "action"), [("POST", "/delete"), ("DELETE", "?discard=true")])
async def test_the_tiles_under_and_ahead_of_the_vehicle_stay(start, method, action):
    node = await start(follow=FOLLOW)
    job = await node.prefetch((13, 15), bbox=[*at(-6000, -1000), *at(4000, 1000)])
    await report(node, at(0), 90, 10)
    await settled(node)
    await node.patch("/api/v1/link", {"offline": True})
    path, before = f"/api/v1/jobs/{job['id']}", stored(node)
    size = (await node.get(f"{path}/size")).json
    assert 0 < size["bytes_freed"] == size["bytes"] - size["bytes_kept_ahead"] < size["bytes"]
    await node.ask(method, path + action)
    assert stored(node) == before - size["bytes_freed"]
    for tile in corridor([(0, 0), (3000, 0)], 15):
        assert (await node.tile(*tile)).status == 200
