"""What is said of a job whose tiles are absent, missing or gone."""

import json

import pytest

from satcached.jobs.check.verdict import ZoomCoverage, assess
from tests.support.upstream import Reply

WORLD = ("--bbox", "-180,-85,180,85", "--zoom", "0-2")
WARNING = "The upstream has nothing here at zoom 2, and lacks 1 of the 4 tiles at zoom 1."


def make_gaps(upstream):
    for tile in [(1, 0, 0), *((2, x, y) for x in range(4) for y in range(4))]:
        upstream.answers[tile] = Reply(404)


@pytest.mark.parametrize(
    ("counts", "complete", "finest", "warning"),
    [
        ({5: (4, 0), 6: (4, 0)}, True, 6, None),
        ({5: (4, 0), 6: (3, 0)}, False, 5, None),
        ({0: (4, 0), 1: (0, 4), 2: (0, 4)}, True, 0, "has nothing here at zoom 1-2"),
        ({3: (0, 4), 4: (4, 0), 5: (0, 4)}, True, 4, "has nothing here at zoom 3, 5"),
        ({5: (3, 1), 6: (2, 2)}, True, None, "lacks 3 of the 8 tiles at zoom 5-6"),
        ({5: (0, 1)}, False, None, "lacks 1 of the 4 tiles at zoom 5"),
        ({5: (0, 4)}, False, None, "has nothing here at zoom 5"),
        ({}, False, None, None),
    ],
)
def test_what_the_counts_mean(counts, complete, finest, warning):
    held = assess([ZoomCoverage(z, 4, *pair, 4 - sum(pair)) for z, pair in counts.items()])
    assert (held.complete, held.finest_full_zoom) == (complete, finest)
    assert held.warning == (warning and f"The upstream {warning}.")
    assert held.has_every_tile == (finest == 6)


async def test_absent_tiles_are_told_everywhere_and_fail_only_strict(node, upstream):
    make_gaps(upstream)
    ended = await node.command("prefetch", *WORLD, "--name", "Bay")
    told = f"Finest zoom that is fully held: 0.\nWARNING: {WARNING}\nOn board: 4 tiles."
    assert (ended.returncode, told in ended.stdout) == (0, True)
    ended = await node.command("prefetch", *WORLD, "--strict", "--json")
    job = json.loads(ended.stdout)
    assert (ended.returncode, WARNING in ended.stderr) == (1, True)
    for answer in (job, await node.coverage(job["id"])):
        assert (answer["finest_full_zoom"], answer["warning"]) == (0, WARNING)
    ended = await node.command("jobs coverage", "Bay", "--strict")
    assert (ended.returncode, told in ended.stdout) == (1, True)
    summary = (await node.get(f"/api/v1/jobs/{job['id']}/summary")).text
    assert summary.endswith(f"Finest full zoom:   0\nWarning:            {WARNING}\n")


async def test_completed_is_not_on_board_once_tiles_are_gone(node):
    ended = await node.command("prefetch", *WORLD, "--strict", "--json")
    job = json.loads(ended.stdout)
    assert (ended.returncode, job["finest_full_zoom"], job["warning"]) == (0, 2, None)
    assert (await node.get("/tiles/metadata/node")).json["data"]["jobs_ready"] == 1
    node.sql("DELETE FROM tiles WHERE zoom_level = 2")
    assert "ONLY 5; finest full zoom 1" in (await node.command("jobs")).stdout
    assert "NOT on board: only 5" in (await node.get(f"/api/v1/jobs/{job['id']}/summary")).text
    assert (await node.get("/tiles/metadata/node")).json["data"]["jobs_ready"] == 0


async def test_a_refused_dry_run_fails_only_strict(node):
    huge = (*WORLD[:-1], "0-22", "--dry-run", "--json")
    for flags, status in (((), 0), (("--strict",), 1)):
        ended = await node.command("prefetch", *huge, *flags)
        assert ended.returncode == status
        assert "a job may have" in json.loads(ended.stdout)["refusal"]


async def test_every_command_means_the_same_job_by_a_name(node, tmp_path):
    pinned = await node.prefetch(1, name="Bay")
    await node.prefetch(0, name="Bay", pinned=False)
    asked = await node.command("jobs coverage", "Bay", "--json")
    exported = await node.command("export", tmp_path / "bay.mbtiles", "--job", "Bay", "--json")
    assert json.loads(asked.stdout)["id"] == pinned["id"]
    assert json.loads(exported.stdout)["tiles_exported"] == 4
