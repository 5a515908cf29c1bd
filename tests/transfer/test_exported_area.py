"""An export carries what it was meant to hold, and its import never claims more."""

import json

import msgspec
import pytest
from click.testing import CliRunner

from satcached.cli.commands import satcached
from satcached.geo.span import Span
from satcached.store.maintenance.check import check
from satcached.transfer import area
from tests.support.upstream import Reply

COUNTS = ("complete", "tiles_total", "tiles_present", "tiles_absent", "tiles_missing")


@pytest.fixture
async def station(start, upstream):
    """Its job has 21 tiles. The upstream lacks one of them, and five were not fetched."""
    node = await start()
    upstream.answers[2, 3, 3] = Reply(404)
    await node.prefetch(name="Harbour")
    await node.stop()
    node.sql("DELETE FROM tiles WHERE zoom_level = 2 AND tile_column * 4 + tile_row < 5")
    upstream.requests.clear()
    return node


async def carry(source, target, path, *options):
    arguments = ["export", str(path), "--config", str(source.config_path), *options]
    assert CliRunner().invoke(satcached, arguments).exit_code == 0
    ended = await target.command("import", path, "--json")
    assert ended.returncode == 0, ended.stderr
    job = await target.job(json.loads(ended.stdout)["job_id"])
    coverage = await target.coverage(job["id"])
    return job, tuple(coverage[name] for name in COUNTS), ended.stderr


@pytest.mark.parametrize("suffix", ["mbtiles", "pmtiles"])
async def test_a_partial_job_stays_partial_until_a_retry(station, node, upstream, tmp_path, suffix):
    job, counts, said = await carry(station, node, tmp_path / f"a.{suffix}", "--job", "Harbour")
    assert (job["name"], job["status"], counts) == ("Harbour", "failed", (False, 21, 15, 1, 5))
    assert "lacks 5 of the 21 tiles" in said
    await node.post(f"/api/v1/jobs/{job['id']}/retry")
    assert (await node.finished(job["id"]))["status"] == "completed"
    assert (await node.coverage(job["id"]))["tiles_present"] == 20
    assert set(upstream.asked) == {*((2, 0, y) for y in range(4)), (2, 1, 3), (2, 3, 3)}
    assert check(node.store_path).is_sound


@pytest.mark.parametrize(
    ("options", "name", "counts"),
    [
        ("--job Harbour --zoom 0-1", "Harbour (zoom 0-1)", (True, 5, 5, 0, 0)),
        ("--bbox 100,-80,-100,-70", "a.pmtiles", (False, 5, 3, 1, 1)),
        ("--bbox 1,1,9,9 --zoom 2-3", "a.pmtiles", (False, 2, 1, 0, 1)),
        ("--zoom 2", "a.pmtiles", (False, 16, 10, 1, 5)),
    ],
)
async def test_a_box_or_some_zooms_tell_the_truth(station, node, tmp_path, options, name, counts):
    job, found, _ = await carry(station, node, tmp_path / "a.pmtiles", *options.split())
    assert (job["name"], job["status"] == "completed") == (name, found[0])
    assert found == counts


async def test_a_box_too_large_for_a_job_is_not_complete(station, node, tmp_path):
    options = ("--bbox", "1,1,9,9", "--zoom", "2-22")
    job, (complete, total, present, _, missing), _ = await carry(
        station, node, tmp_path / "a.pmtiles", *options
    )
    assert (job["status"], complete, present, missing) == ("failed", False, 1, total - 1)
    assert total > 1e10


async def test_tiles_that_the_store_holds_fill_the_gaps_and_are_pinned(station, node, tmp_path):
    await node.prefetch(zoom=2, bbox=[-179, -84, -1, 84], pinned=False)
    job, counts, _ = await carry(station, node, tmp_path / "a.mbtiles", "--job", "Harbour")
    assert (job["status"], counts) == ("completed", (True, 21, 20, 1, 0))
    assert node.sql("SELECT sum(pinned) FROM ledger") == [(20,)]


async def test_absence_is_not_taken_from_another_tile_set_or_from_settings(
    start, node, station, tmp_path
):
    other = await start(upstream={"tileset": "night"})
    _, counts, said = await carry(station, other, tmp_path / "a.mbtiles")
    assert (counts, "the store's is night" in said) == ((False, 21, 15, 0, 6), True)
    coarse = await start(upstream={"max_zoom": 1})
    await coarse.prefetch(name="Coarse")
    _, counts, _ = await carry(coarse, node, tmp_path / "b.mbtiles", "--job", "Coarse")
    assert counts == (False, 21, 5, 0, 16)


async def test_a_bad_part_of_an_area_is_refused(node):
    header = {"name": "n", "tiles": 1, "bytes": 1, "vector": False, "extents": [[1, 0, 1, 0, 1]]}
    job_id = (await node.post("/api/v1/imports", header | {"area": {"tiles": 4}})).json["id"]
    for part in ({"spans": [[1, 0, 2, 0, 0]]}, {"absent": [[20, 0, 0, 0, 99_999]]}):
        answer = await node.post(f"/api/v1/imports/{job_id}/area", msgspec.msgpack.encode(part))
        assert answer.status == 400
    assert (await node.post(f"/api/v1/imports/{job_id}/finish")).json["status"] == "failed"


def test_a_large_area_is_sent_whole_in_parts():
    spans = [Span(18, 0, 6999, 0, 9), Span(19, 0, 1, 5, 120_000)]
    parts = list(area.parts(area.ExportedArea(spans=spans, absent=spans)))
    for kind in ("spans", "absent"):
        assert sorted(area.union(c for part in parts for c in getattr(part, kind))) == spans


@pytest.mark.parametrize(("zooms", "status"), [("0-1", 0), ("0-2", 1)])
async def test_a_strict_import_fails_for_a_file_with_gaps(station, node, tmp_path, zooms, status):
    await station.command("export", tmp_path / "a.mbtiles", "--job", "Harbour", "--zoom", zooms)
    assert (await node.command("import", tmp_path / "a.mbtiles", "--strict")).returncode == status
