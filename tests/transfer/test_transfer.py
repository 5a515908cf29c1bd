"""`satcached import` and `export`."""

import contextlib
import json

import pytest
from pmtiles.reader import MemorySource, Reader, all_tiles

from satcached.base.errors import Invalid
from satcached.store.maintenance.check import check
from tests.support import tiles
from tests.support.mutation import mutants
from tests.support.programs import gdal_colour
from tests.support.tile_files import GOOD, LAYOUTS, NORTH, folder, mbtiles, pmtiles_file, read
from tests.support.upstream import Reply

SOURCES = {
    **{name: lambda path, name=name: mbtiles(path, layout=name) for name in LAYOUTS},
    "stated-xyz": lambda path: mbtiles(path, flipped=False, scheme="xyz", bounds="0,1,9,9"),
    "xyz-by-bounds": lambda path: mbtiles(path, flipped=False, bounds="-180,0,180,85"),
    "false-metadata": lambda path: mbtiles(path, scheme="xyz", format="pbf", bounds="0,1,9,9"),
    "pmtiles": pmtiles_file,
    "folder": lambda path: folder(path, flipped=False),
    "gdal2tiles": lambda path: folder(path, flipped=True),
}


@pytest.mark.parametrize("kind", SOURCES)
def test_every_layout_reads_the_same_and_is_left_as_it_was(tmp_path, kind):
    path = SOURCES[kind](tmp_path / "source")
    before = {file: file.stat().st_mtime_ns for file in tmp_path.rglob("*")}
    assert read(path) == GOOD
    assert {file: file.stat().st_mtime_ns for file in tmp_path.rglob("*")} == before


def test_the_row_order_can_be_overridden(tmp_path):
    assert read(mbtiles(tmp_path / "source", flipped=False), "xyz") == GOOD


def test_unreadable_files_are_refused(tmp_path):
    archive, database = (
        pmtiles_file(tmp_path / "p").read_bytes(),
        mbtiles(tmp_path / "m").read_bytes(),
    )
    mixed = mbtiles(tmp_path / "x", GOOD | {(0, 0, 0): tiles.vector()}).read_bytes()
    for data, cause in [
        (b"hello", "not an MBTiles"),
        (archive[:7] + b"\4" + archive[8:], "version 4"),
        (archive[:-100], "cut off"),
        (database[:9000], "damaged"),
        (mixed, "mixes"),
    ]:
        (tmp_path / "bad").write_bytes(data)
        with pytest.raises(Invalid, match=cause):
            read(tmp_path / "bad")
    for data in mutants(archive, 300):
        (tmp_path / "bad").write_bytes(data)
        with contextlib.suppress(Invalid):
            assert read(tmp_path / "bad")


@pytest.mark.parametrize("is_running", [True, False])
async def test_an_import_pins_the_good_rows_and_counts_the_bad(make_node, tmp_path, is_running):
    node = make_node(upstream=None)
    bad = [(2, 0, 0, None), (2, 9, 0, GOOD[2, 0, 0]), (2, 1, 0, GOOD[2, 0, 0][:700])]
    source = mbtiles(tmp_path / "a.mbtiles", extra=[*bad, (2, 0, 3, tiles.jpeg())])
    if is_running:
        await node.start()
    report = json.loads((await node.command("import", source, "--json")).stdout)
    assert (report["tiles_imported"], report["tiles_skipped"]) == (8, 4)
    if not is_running:
        await node.start()
    assert {tile: (await node.tile(*tile)).body for tile in NORTH} == GOOD
    store = (await node.status())["store"]
    assert store["pinned_bytes"] == store["bytes"]
    assert (await node.coverage(report["job_id"]))["complete"]
    assert node.sql("SELECT count(*) FROM job_spans") == [(4,)]
    assert check(node.store_path).is_sound


async def test_an_import_that_cannot_work_changes_nothing(start, make_node, tmp_path):
    node = await start(store={"max_size": "300kB"})
    await node.tile(0, 0, 0)
    demo = await make_node(store={"path": "satcached-demo.mbtiles"}).start(demo=True)
    await demo.tile(1, 0, 0)
    await demo.command("export", "--demo", tmp_path / "demo.pmtiles")
    large = {tile: tiles.jpeg(*tile, size=50_000) for tile in NORTH}
    for source, cause in [
        (mbtiles(tmp_path / "large", large), "there is room for"),
        (mbtiles(tmp_path / "vector", {(1, 0, 0): tiles.vector()}), "holds raster"),
        (tmp_path / "demo.pmtiles", "never mixed"),
    ]:
        ended = await node.command("import", source)
        assert (ended.returncode, cause in ended.stderr) == (1, True), ended.stderr
    assert node.sql("SELECT count(*), (SELECT count(*) FROM jobs) FROM tiles") == [(1, 0)]


async def test_an_import_that_is_broken_off_is_not_on_board(node):
    header = {"name": "n", "tiles": 4, "bytes": 1, "vector": False, "extents": [[1, 0, 1, 0, 1]]}
    job_id = (await node.post("/api/v1/imports", header)).json["id"]
    await node.restart()
    assert (await node.job(job_id))["status"] == "failed"
    assert not (await node.coverage(job_id))["complete"]


async def test_an_export_is_clean_and_holds_what_was_chosen(node, upstream, tmp_path):
    await node.prefetch(name="secret mission")
    await node.prefetch(zoom=3, bbox=[1, 1, 80, 40], name="part")
    whole, part = tmp_path / "whole.mbtiles", tmp_path / "part.MBTILES"
    await node.command("export", whole)
    assert read(whole) == {tile: upstream.tile(*tile) for tile in upstream.asked}
    assert b"secret mission" not in whole.read_bytes()
    assert whole.read_bytes()[18:20] == b"\1\1"  # not WAL
    await node.command("export", part, "--job", "part")
    assert set(read(part)) == {(3, 4, 3), (3, 5, 3)}
    assert gdal_colour(part, 50, 20) == pytest.approx(tiles.colour_of(3, 5, 3), abs=4)
    box = ("export", part, "--bbox", "-10,-10,-5,-5", "--zoom", "1-3")
    assert "--force" in (await node.command(*box)).stderr
    await node.command(*box, "--force")
    assert set(read(part)) == {(1, 0, 1), (2, 1, 2)}
    assert "store itself" in (await node.command("export", node.store_path, "--force")).stderr


async def test_pmtiles_are_packed_as_their_header_says(node, upstream, tmp_path):
    upstream.every, upstream.answers[1, 1, 1] = (
        Reply(200, tiles.vector(gzipped=True)),
        Reply(200, tiles.vector()),
    )
    await node.prefetch(zoom=(0, 1))
    await node.command("export", tmp_path / "v.pmtiles")
    source = MemorySource((tmp_path / "v.pmtiles").read_bytes())
    header = Reader(source).header()
    assert (header["tile_type"].name, header["tile_compression"].name) == ("MVT", "GZIP")
    assert (header["clustered"], Reader(source).metadata()["vector_layers"][0]["id"]) == (
        True,
        "roads",
    )
    assert [data for _, data in all_tiles(source)] == [tiles.vector(gzipped=True)] * 5
