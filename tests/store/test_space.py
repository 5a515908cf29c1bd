import asyncio
import contextlib
import shutil
import sqlite3

import pytest

from satcached.geo.keys import key_of
from satcached.geo.tile import Tile
from satcached.media.tile_data import Absent, TileData
from satcached.store.maintenance import space
from satcached.store.maintenance.check import check

SMALL = {"max_size": "1MB"}


@pytest.fixture(autouse=True)
def _large_tiles(upstream):
    upstream.tile_size = 20_000


def held(node, z):
    return {x for (x,) in node.sql("SELECT tile_column FROM tiles WHERE zoom_level = ?", z)}


async def test_the_least_recently_used_go_and_the_pinned_stay(start):
    node = await start(store=SMALL)
    pinned = await node.prefetch(zoom=2)
    for x in range(60):
        await node.tile(9, x, 0)
        await node.tile(9, 0, 0)
    kept = held(node, 9)
    assert 10 < len(kept) < 34
    assert kept == {0, *range(61 - len(kept), 60)}
    assert (await node.coverage(pinned["id"]))["complete"]
    await node.stop()
    assert node.store_path.stat().st_size <= 1e6


async def test_a_tile_stays_pinned_while_any_job_pins_it(node):
    first, second = await node.prefetch(zoom=(0, 1)), await node.prefetch(zoom=1)
    await node.ask("DELETE", f"/api/v1/jobs/{first['id']}")
    assert (await node.status())["store"]["pinned_bytes"] == 4 * 20_000
    await node.patch(f"/api/v1/jobs/{second['id']}", {"pinned": False})
    assert (await node.status())["store"]["pinned_bytes"] == 0


async def test_a_store_full_of_pins_stalls_jobs_and_passes_misses(start, upstream):
    node = await start(store=SMALL)
    first = await node.prefetch(zoom=3, bbox=[-180, 0, 180, 85])
    second = await node.submit(zoom=3, bbox=[-180, -85, 180, 0])
    assert (
        "Pinned tiles fill" in (await node.job_when(second, waiting_for="disk"))["waiting_reason"]
    )
    assert (await node.tile(9, 0, 0)).body == upstream.tile(9, 0, 0)
    await node.ask("DELETE", f"/api/v1/jobs/{first['id']}")
    assert (await node.finished(second))["status"] == "completed"
    assert len(upstream.asked) == len(set(upstream.asked))
    assert not (await node.coverage(first["id"]))["complete"]


async def test_a_lowered_limit_shrinks_the_file_and_bounds_follow(node):
    await node.prefetch(zoom=3, pinned=False)
    await node.prefetch(zoom=4, bbox=[1, 1, 20, 20])
    await node.restart(store={"max_size": "250kB"})
    await node.services.store.housekeeping.trim()
    assert node.store_path.stat().st_size <= 250_000
    metadata = (await node.get("/tiles/metadata/info")).json["data"]
    zooms = node.sql("SELECT min(zoom_level), max(zoom_level) FROM tiles")[0]
    assert (int(metadata["minzoom"]), int(metadata["maxzoom"])) == zooms
    ((west,),) = node.sql("SELECT min(tile_column * 360.0 / (1 << zoom_level)) - 180 FROM tiles")
    assert float(metadata["bounds"].split(",")[0]) == west


async def test_the_disk_keeps_its_reserve(start, tmp_path):
    node = await start(store={"min_free_disk": f"{shutil.disk_usage(tmp_path).total}B"})
    job = await node.job_when(await node.submit(), waiting_for="disk")
    assert ("min_free_disk" in job["waiting_reason"], job["tiles_downloaded"]) == (True, 0)


async def test_reads_write_nothing_until_recency_is_due(node):
    await node.prefetch()
    store = node.services.store
    await store.housekeeping.tick()
    before = store.db.wal_size()
    for x in range(4):
        await node.tile(2, x, 0)
    await store.housekeeping.tick()
    assert store.db.wal_size() == before
    node.clock.advance(1800)
    await store.housekeeping.tick()
    assert before < store.db.wal_size() < before + 20_000  # less than one blob


async def test_a_full_store_still_renews_its_tiles(start, upstream):
    node = await start()
    job_id = (await node.prefetch(zoom=2))["id"]
    await node.restart(store={"max_size": "400kB"})
    await node.services.store.housekeeping.trim()
    assert "Pinned tiles fill" in (await node.status())["problems"][0]
    upstream.edition = 1
    await node.post(f"/api/v1/jobs/{job_id}/refresh")
    assert (await node.finished(job_id))["tiles_downloaded"] == 16


async def test_marks_of_absence_stay_within_the_limit(start):
    node = await start(store={"max_size": "250kB"})
    store = node.services.store
    for x in range(30):
        await asyncio.gather(*(store.put(Tile(12, x, y), Absent()) for y in range(500)))
    await node.stop()
    assert node.store_path.stat().st_size <= 250_000


async def emptied(node):
    await node.prefetch(zoom=(0, 3))
    await node.restart(store={"max_size": "3MB"})  # so that shrinking takes many steps
    await node.services.store.db.write(lambda db: db.execute("DELETE FROM tiles WHERE id % 20"))
    assert node.store_path.stat().st_size > 85 * 20_000
    return node.services.store


def on_disk(node):
    return node.store_path.stat().st_size + node.services.store.db.wal_size()


async def test_shrinking_gives_the_free_pages_back(node):
    await (await emptied(node)).housekeeping.shrink_file()
    assert on_disk(node) < 250_000
    findings = check(node.store_path)
    assert (findings.tiles_good, findings.faults) == (4, [])


async def test_shrinking_waits_for_a_long_read_and_then_goes_on(node):
    store = await emptied(node)
    with contextlib.closing(sqlite3.connect(node.store_path)) as reader:
        reader.execute("BEGIN").execute("SELECT count(*) FROM tiles")
        before = on_disk(node)
        await store.housekeeping.shrink_file()
        assert before <= on_disk(node) < before + 2 * store.db.wal_bytes
    await store.housekeeping.trim()
    assert on_disk(node) < 250_000


async def test_a_log_that_a_long_read_keeps_growing_is_a_problem_until_it_ends(start):
    node = await start(store=SMALL)
    with contextlib.closing(sqlite3.connect(node.store_path)) as reader:
        reader.execute("BEGIN").execute("SELECT count(*) FROM tiles")
        for x in range(60):
            await node.tile(9, x, 0)
        await node.services.store.housekeeping.tick()
        status = await node.status()
        assert (status["status"], status["store"]["wal_bytes"] > 2e6) == ("degraded", True)
        assert "tiles.mbtiles-wal has grown" in status["problems"][0]
    await node.services.store.housekeeping.tick()
    assert (await node.status())["problems"] == []


async def test_a_batch_evicts_the_oldest_but_not_those_read_or_kept(start):
    node = await start(store={"max_size": "8MB"})
    store, data = node.services.store, bytes(10_000)

    async def put(rows):
        await asyncio.gather(*(store.put(Tile(12, 0, y), TileData(data, None, b"")) for y in rows))

    await put(range(700))
    store.recent[key_of(Tile(12, 0, 5))] = next(store.uses)
    store.housekeeping.keep({key_of(Tile(12, 0, 9))})
    for first in range(700, 900, 20):
        await put(range(first, first + 20))
    rows = [y for (y,) in node.sql("SELECT key & 0xffffff FROM ledger ORDER BY key")]
    assert rows == [5, 9, *range(rows[2], 900)]
    assert 700 < len(rows) < 800
    assert store.db.read_on_loop(space.file_bytes) <= 8e6
