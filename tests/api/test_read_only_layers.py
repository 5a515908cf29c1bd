"""Other tools' files, served in place by a daemon."""

import asyncio
import contextlib
import os
import sqlite3
import threading
import zlib
from pathlib import Path

import pytest
from PIL import Image

from satcached.base.errors import StoreError
from satcached.layers import read_only
from tests.support import programs, tile_files, tiles
from tests.support.node import WORLD, until
from tests.support.tile_files import GOOD


def served(path):
    return {"file": {"path": str(path), "read_only": True}}


def contents(folder):
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.iterdir()}


@pytest.mark.parametrize("kind", ["gdal", "pmtiles"])
async def test_a_file_is_served_and_its_folder_stays_unchanged(start, tmp_path, kind):
    (folder := tmp_path / "stick").mkdir()
    path, content = folder / "map", GOOD
    if kind == "gdal":
        Image.effect_noise((600, 600), 50).convert("RGB").save(tmp_path / "a.png")
        place = ["-a_srs", "EPSG:4326", "-a_ullr", 10, 51, 11, 50]
        programs.run("gdal_translate", "-of", "MBTiles", *place, tmp_path / "a.png", path)
        content = tile_files.read(path)
    else:
        tile_files.pmtiles_file(path)
    before = contents(folder), folder.stat().st_mtime_ns
    node = await start(layers=served(path))
    for tile, data in content.items():
        assert (await node.layer_tile("file", *tile)).body == data
    view = f"/api/v1/coverage?layer=file&bbox=9,-1,11,51&zoom={tile[0]}"
    found = {each["properties"]["status"] for each in (await node.get(view)).json["features"]}
    assert found == {"stored", "missing"}
    job = {"bbox": WORLD, "min_zoom": 0, "max_zoom": 1, "layers": ["file"]}
    refusal = await node.post("/api/v1/jobs", job)
    assert (refusal.status, "read-only" in refusal.text) == (400, True)
    await node.stop()
    assert (contents(folder), folder.stat().st_mtime_ns) == before


async def test_a_file_is_replaced_goes_and_comes_back(start, tmp_path):
    path = tile_files.mbtiles(tmp_path / "a")
    node = await start(layers=served(path))
    for edition in range(3):
        await node.layer_tile("file", 2, 0, 0)
        data = tiles.vector(str(edition))
        tile_files.mbtiles(tmp_path / "b", {(2, 0, 0): zlib.compress(data)}).replace(path)
        node.clock.advance(2)
        assert (await node.layer_tile("file", 2, 0, 0)).body == data
    assert len(node.services.memory.tiles) == 1
    path.rename(tmp_path / "away")
    node.clock.advance(2)
    answer = await node.layer_tile("file", 2, 0, 0)
    assert answer.headers["X-Tile-Status"] == "layer-unavailable"
    assert "No such file" in (await node.status())["problems"][0]
    (tmp_path / "away").rename(path)
    node.clock.advance(6)
    assert (await node.layer_tile("file", 2, 0, 0)).body == data
    assert (await node.status())["problems"] == []
    assert next(node.services.memory.offsets) == 2 << 53


async def test_a_read_fault_clears_when_it_has_passed(start, tmp_path, monkeypatch):
    def fail(tiles):
        return [StoreError("The disk failed.") for _ in tiles]

    node = await start(layers=served(tile_files.mbtiles(tmp_path / "a")))
    with monkeypatch.context() as patch:
        patch.setattr(node.services.layers["file"].archive(), "get_all", fail)
        assert (await node.layer_tile("file", 2, 0, 0)).status >= 500
        assert (await node.status())["status"] == "degraded"
    await node.status()  # starts another try, and does not wait for the disk
    await node.layer_tile("file", 2, 3, 1)  # is read after that try
    assert (await node.status())["status"] == "ok"


async def test_a_slow_opening_holds_up_no_other_layer(start, tmp_path, monkeypatch):
    go, real = threading.Event(), read_only.ServedFile
    monkeypatch.setattr(read_only, "FIRST_WAIT_S", 0)
    monkeypatch.setattr(read_only, "ServedFile", lambda p, **_: go.wait(30) and real(p))
    node = await start(layers=served(tile_files.mbtiles(tmp_path / "a")))
    waiting = asyncio.create_task(node.layer_tile("file", 2, 0, 0))
    assert ((await node.tile(0, 0, 0)).status, waiting.done()) == (200, False)
    go.set()
    assert (await waiting).body == GOOD[2, 0, 0]


async def test_raster_path_may_be_the_store_itself(start, upstream):
    node = await start(store={"raster_path": "tiles.mbtiles"})
    inode = f":{node.store_path.stat().st_ino} "
    for x in range(4):
        await node.tile(2, x, 0)
        node.clock.advance(61 * (x % 2))
        assert (await node.get(f"/raster-tiles/2/{x}/0")).body == upstream.tile(2, x, 0)
    locks = Path("/proc/locks").read_text().splitlines()
    assert any(inode in lock and f" {os.getpid()} " in lock for lock in locks)


async def test_raster_path_serves_an_empty_file_and_unknown_tiles(start, tmp_path):
    path = tile_files.mbtiles(tmp_path / "a", {}, name="Empty")
    node = await start(store={"raster_path": str(path)})
    assert (await node.get("/raster-tiles/0/0/0")).status == 404
    assert (await node.get("/raster-tiles/metadata/info")).json["data"] == {"name": "Empty"}
    assert (await node.layers())["raster"]["warnings"] == ["It holds no tile."]
    assert (await node.status())["status"] == "ok"
    with contextlib.closing(sqlite3.connect(path)) as db:
        for z in range(3):  # the writer stays, so these are only in the log
            db.execute("INSERT INTO tiles VALUES (?, 0, ?, ?)", (z, 2**z - 1, b"GIF89a"))
            db.commit()
            assert (await node.get(f"/raster-tiles/{z}/0/0")).body == b"GIF89a"
        assert await until(lambda: node.services.layers["raster"].archive().is_live)
