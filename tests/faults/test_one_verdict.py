"""Whatever happens to a layer's file, every view of it says the same."""

import hashlib
import os
import random
import shutil
import sqlite3
from contextlib import closing

import pytest

from satcached.geo.keys import key_of
from satcached.geo.tile import Tile
from satcached.store.maintenance import verifier
from satcached.store.maintenance.check import check
from satcached.store.tiles import tile_rows
from tests.support import tile_files, tiles
from tests.support.node import until
from tests.support.upstream import Reply

PAGE = 4096
FOLLOW = {"zooms": [2, 2], "radius": "300m"}
HERE = (2, 2, 1)  # the tile under the vehicle
# Its padding is noise, so that each part of it can be found in a file.
MARKED = tiles.jpeg(size=13_000).replace(b" " * 10_000, random.Random(1).randbytes(10_000))


async def is_healthy(node, layer):
    metrics = (await node.get("/metrics")).text
    return {
        "healthz": (await node.get("/healthz")).json["status"] == "ok",
        "problems": not (await node.status())["problems"],
        "metrics": "satcached_degraded 0" in metrics,
        "layer": f'satcached_layer_degraded{{layer="{layer}"}} 0' in metrics,
        "ready": (await node.get("/api/v1/ready")).json["ready"],
    }


async def is_on_board(node, job_id):
    await node.post("/api/v1/position", {"lon": 9, "lat": 9, "course_deg": 0, "speed_mps": 5})
    return {
        "ahead": (await node.get("/api/v1/follow")).json["ready_ahead_m"] > 0,
        "coverage": (await node.coverage(job_id)).get("complete", False),
    }


def zero(path, page):
    with path.open("r+b") as file:
        file.seek(page * PAGE)
        file.write(bytes(PAGE))


def zero_marked(path, at):
    """Zeroes the page that holds this part of the marked tile."""
    content = path.read_bytes()
    found = (content.find(MARKED[near : near + 24]) for near in (at, at - 24))
    zero(path, next(offset for offset in found if offset >= 0) // PAGE)


def swap(path):
    shutil.copy(path, path.with_name("copy"))
    path.with_name("copy").replace(path)


FAULTS = {
    "last-overflow-page": lambda path: zero_marked(path, 9900),
    "first-overflow-page": lambda path: zero_marked(path, 3000),
    "pointer-map": lambda path: zero(path, 1),
    "truncated": lambda path: os.truncate(path, path.stat().st_size - 20 * PAGE),
    "deleted": lambda path: path.unlink(),
    "swapped": swap,
}


async def filled(start, upstream, layer):
    """Offline, and with all tiles in the file and none in its log."""
    upstream.tile_size, upstream.answers[HERE] = 13_000, Reply(200, MARKED)
    node = await start(layers={"chart": {"url": upstream.url}}, follow=FOLLOW | {"layers": [layer]})
    job_id = (await node.prefetch(layers=[layer]))["id"]
    await node.restart(link={"offline": True})
    return node, job_id, node.services.layers.writable[layer].db.path


@pytest.mark.parametrize(
    ("fault", "layer", "is_running"),
    [(fault, layer, True) for fault in FAULTS for layer in ("default", "chart")]
    + [(fault, "chart", False) for fault in FAULTS if fault != "swapped"],
)
async def test_all_views_tell_of_a_fault(start, upstream, fault, layer, is_running):
    node, job_id, path = await filled(start, upstream, layer)
    assert all((await is_healthy(node, layer) | await is_on_board(node, job_id)).values())
    if not is_running:
        await node.stop()
    FAULTS[fault](path)
    if not is_running:
        await node.start()
    views = await is_healthy(node, layer) | await is_on_board(node, job_id)
    assert [name for name, is_well in views.items() if is_well] == []


@pytest.mark.parametrize("view", ["ahead", "coverage"])
async def test_in_a_large_file_only_the_area_is_read_and_only_once(
    start, upstream, monkeypatch, view
):
    monkeypatch.setattr(verifier, "SMALL_FILE_BYTES", 0)
    node, job_id, path = await filled(start, upstream, "default")
    read, reads = tile_rows.read, []
    monkeypatch.setattr(tile_rows, "read", lambda *given: reads.append(1) or read(*given))
    await node.get("/healthz")
    assert not reads
    for _ in range(3):
        assert (await node.get("/api/v1/ready")).json["ready"]
    assert len(reads) == 21
    await node.stop()
    FAULTS["last-overflow-page"](path)
    await node.start()
    if view == "coverage":
        assert (await node.coverage(job_id))["tiles_missing"] == 1
    else:
        assert not (await is_on_board(node, job_id))["ahead"]
    assert not any((await is_healthy(node, "default")).values())


async def test_tiles_that_are_not_read_yet_do_not_count(start, upstream, monkeypatch):
    monkeypatch.setattr(verifier, "SMALL_FILE_BYTES", 0)
    node, job_id, _ = await filled(start, upstream, "default")
    job = node.services.jobs.get(job_id)
    found = await node.services.jobs.checker.check_job(job, wait_s=0)
    assert (found.state, "still being read" in found.reason) == ("unknown", True)
    assert (await node.coverage(job_id))["complete"]


async def test_a_file_that_takes_the_place_of_an_open_one_stays_whole(start, upstream):
    node, job_id, path = await filled(start, upstream, "chart")
    backup = shutil.copy(path, path.with_name("backup"))
    await node.patch("/api/v1/link", {"offline": False})
    await node.ask("DELETE", f"/api/v1/jobs/{(await node.prefetch(3, layers=['chart']))['id']}")
    backup.replace(path)  # the newer tiles are still in the log
    assert "replaced" in (await node.status())["problems"][0]
    await node.restart()
    assert (check(path).is_sound, check(path).tiles_good) == (True, 21)
    assert (await node.coverage(job_id))["complete"]


async def test_the_file_of_another_layer_counts_for_nothing(start, upstream):
    other = upstream.url.replace("127.0.0.1", "localhost")
    node = await start(layers={"chart": {"url": upstream.url}, "dem": {"url": other}})
    job_id = (await node.prefetch(layers=["chart", "dem"]))["id"]
    await node.stop()
    shutil.copy(node.folder / "dem.mbtiles", node.folder / "chart.mbtiles")
    found = await (await node.start()).coverage(job_id)
    assert (found["state"], "the file of layer dem" in found["reason"]) == ("unknown", True)


@pytest.mark.parametrize("kind", ["mbtiles", "pmtiles"])
@pytest.mark.parametrize("fault", ["zeroed", "truncated", "deleted"])
async def test_all_views_tell_of_a_read_only_file(start, tmp_path, kind, fault):
    content = {(3, x, y): tiles.jpeg(3, x, y, 13_000) for x in range(8) for y in range(8)}
    write = tile_files.mbtiles if kind == "mbtiles" else tile_files.pmtiles_file
    path = write(tmp_path / f"base.{kind}", content | {(3, 5, 2): MARKED})
    node = await start(layers={"base": {"path": str(path), "read_only": True}})
    await node.prefetch(0)
    assert all((await is_healthy(node, "base")).values())
    if fault == "zeroed":
        zero_marked(path, 5000)
    else:
        FAULTS[fault](path)
    assert not any((await is_healthy(node, "base")).values())


def store_fillers(node, *addresses):
    """As older releases did."""
    data = tiles.picture("PNG", side=1)
    with closing(sqlite3.connect(node.store_path)) as db, db:
        for key in (key_of(Tile(*address)) for address in addresses):
            db.execute(
                """UPDATE tiles SET tile_data = ?, sha256 = ?, crc32 = ?
                   WHERE id = (SELECT tile_id FROM ledger WHERE key = ?)""",
                (data, hashlib.sha256(data).digest(), tile_rows.checksum(key, data), key),
            )
            db.execute("UPDATE ledger SET size = ? WHERE key = ?", (len(data), key))


async def test_stored_fillers_are_absent_tiles(node):
    job_id = (await node.prefetch(1))["id"]
    await node.stop()
    store_fillers(node, (1, 0, 0), (1, 0, 1))
    await node.restart(link={"offline": True})
    assert (await node.tile(1, 0, 0)).status == 404
    await until(lambda: node.services.store.absent_for_s(Tile(1, 0, 0)) is not None)
    found = await node.coverage(job_id)
    assert (found["state"], found["tiles_present"], found["tiles_absent"]) == ("gaps", 2, 2)
    await node.stop()
    store_fillers(node, (1, 1, 0), (1, 1, 1))
    found = (await (await node.start()).get("/api/v1/ready?allow_gaps=true")).json
    assert (found["ready"], found["problems"], check(node.store_path).is_sound) == (False, [], True)
