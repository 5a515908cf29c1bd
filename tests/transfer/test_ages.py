"""An import makes no tile younger, and an older copy replaces no newer one."""

import json
import os
import random

import pytest

from satcached.base.clock import EARLIEST_PLAUSIBLE
from satcached.transfer import ages
from satcached.transfer.ages import TileAge
from tests.support import tiles
from tests.support.release import Release110
from tests.support.tile_files import mbtiles

DAY = 86400
TIMES = "SELECT checked_at FROM ledger ORDER BY key"
BYTES = "SELECT tile_data FROM tiles ORDER BY zoom_level, tile_column, tile_row"


def times(node):
    return [time for (time,) in node.sql(TIMES)]


@pytest.mark.parametrize("most", [1, 2, 30, 1000])
def test_no_summary_makes_a_tile_younger_or_a_survey(most):
    draw = random.Random(most)
    held = [TileAge(3 * n, draw.uniform(1e9, 2e9), 100 <= n < 200) for n in range(500)]
    summary = ages.summarize(held, most)
    found = list(map(summary.finder(), (tile.key for tile in held)))
    assert len(summary.runs) <= most
    for true, told in zip(held, found, strict=True):
        assert 1e9 <= told.checked_at <= true.checked_at
        assert told.checked_at > true.checked_at - 0.002 or most < len(held)
        assert told.is_imported == (true.is_imported and most > 2)


@pytest.mark.parametrize("suffix", ["mbtiles", "pmtiles"])
async def test_each_tile_keeps_its_age_and_the_newer_copy_wins(start, upstream, tmp_path, suffix):
    station, boat, file = await start(), await start(), tmp_path / f"a.{suffix}"
    await station.prefetch(zoom=(0, 1))
    station.sql("UPDATE ledger SET checked_at = checked_at - ? * (5 + (key & 1))", DAY)
    upstream.edition = 1
    await boat.tile(0, 0, 0)
    await boat.tile(1, 0, 0)
    boat.sql("UPDATE ledger SET checked_at = checked_at - ? WHERE key > 0", 9 * DAY)
    newer = times(boat)[0], boat.sql(BYTES)[0]
    await station.command("export", file)
    assert (await boat.command("import", file, "--replace")).returncode == 0
    assert times(boat) == pytest.approx([newer[0], *times(station)[1:]], rel=0, abs=0.002)
    assert boat.sql(BYTES) == [newer[1], *station.sql(BYTES)[1:]]


async def test_a_foreign_tile_is_as_old_as_its_file_and_travels_as_a_survey(start, tmp_path):
    station, boat, flown = await start(), await start(), 1_750_000_000
    first, second = (tiles.jpeg(edition=n) for n in (7, 8))
    os.utime(survey := mbtiles(tmp_path / "s", {(0, 0, 0): first}), (flown, flown))
    await station.prefetch(zoom=(0, 1))
    await boat.prefetch(zoom=0)
    await station.command("import", survey)
    await station.command("export", tmp_path / "a.mbtiles")
    exported = (tmp_path / "a.mbtiles").read_bytes()
    await boat.post("/api/v1/imports/file", exported)
    assert (times(boat)[0], (await boat.tile(0, 0, 0)).body) == (flown, first)
    assert boat.sql("SELECT key FROM tile_notes WHERE imported") == [(0,)]

    ancient = mbtiles(tmp_path / "u", {(2, 0, 0): first}).read_bytes()
    await boat.post("/api/v1/imports/file?modified=1", ancient)
    assert times(boat)[-1] == EARLIEST_PLAUSIBLE
    later = mbtiles(tmp_path / "t", {(0, 0, 0): second}).read_bytes()
    await boat.post(f"/api/v1/imports/file?modified={flown + DAY}", later)
    await boat.post("/api/v1/imports/file", exported)
    assert (times(boat)[0], (await boat.tile(0, 0, 0)).body) == (flown + DAY, second)


async def test_a_file_of_release_1_1_0_only_fills_gaps(node, make_node, upstream, tmp_path):
    old, file = await make_node(Release110).start(), tmp_path / "old.mbtiles"
    await old.prefetch(zoom=(0, 1))
    await old.command("export", file)
    upstream.edition = 1
    await node.prefetch(zoom=0)
    report = json.loads((await node.command("import", file, "--json")).stdout)
    assert "does not say how old" in report["warnings"][0]
    assert node.sql(BYTES) == [(upstream.tile(0, 0, 0),), *old.sql(BYTES)[1:]]
    await node.command("import", file, "--replace")
    assert node.sql(BYTES) == old.sql(BYTES)


async def test_a_station_and_its_vehicles_share_a_tile_set_until_it_changes(
    start, upstream, make_upstream, tmp_path
):
    station = await start()
    behind = {"upstream": {"url": station.url + "/tiles/{z}/{x}/{y}"}}
    boat, later = await start(**behind), await start(**behind)

    async def carry(source):
        await source.command("export", file := tmp_path / "a.mbtiles", "--force")
        return await boat.post("/api/v1/imports/file", file.read_bytes())

    await boat.prefetch(zoom=0)
    upstream.edition = 1
    job = await station.prefetch(zoom=0)
    station.clock.advance(60)
    boat.clock.advance(120)
    await station.post(f"/api/v1/jobs/{job['id']}/refresh")
    await station.finished(job["id"])
    await carry(station)
    assert boat.sql(BYTES) == [(upstream.tile(0, 0, 0),)]
    await station.restart(upstream={"url": make_upstream().url}, store={"path": "new.mbtiles"})
    await later.prefetch(zoom=0)
    assert "needs_replace" in (await carry(later)).text
