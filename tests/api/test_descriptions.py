"""TileJSON, WMTS and metadata claim only what the layer has."""

import asyncio
import contextlib
import random
import sqlite3
from xml.etree import ElementTree

import mercantile
import pytest

from satcached.geo.keys import pack
from satcached.geo.span import Span
from satcached.sources import presets
from satcached.store.tiles.metadata import centre_on_tile
from tests.support import tile_files, tiles
from tests.support.programs import gdal_colour, run
from tests.support.upstream import Reply

WMTS = "/wmts/1.0.0/WMTSCapabilities.xml"


def centre_tile(z, held):
    """The tile under the centre, and how many hundred steps SQLite took to find it."""
    steps, (xs, ys) = [], zip(*held, strict=True)
    with contextlib.closing(sqlite3.connect(":memory:")) as db:
        db.execute("CREATE TABLE ledger (key INTEGER PRIMARY KEY)")
        db.executemany("INSERT INTO ledger VALUES (?)", [(pack(z, x, y),) for x, y in held])
        db.set_progress_handler(lambda: steps.append(1), 100)
        lon, lat = centre_on_tile(db, "ledger", Span(z, min(xs), max(xs), min(ys), max(ys)))
    return mercantile.tile(round(lon, 7), round(lat, 7), z)[:2], len(steps)


def test_the_centre_is_on_a_tile_whatever_the_shape():
    rng = random.Random(1)
    for _ in range(300):
        z = rng.choice([0, 1, 2, 3, 10, 22])
        held = {(rng.randrange(1 << z), rng.randrange(1 << z)) for _ in range(rng.randint(1, 12))}
        assert centre_tile(z, held)[0] in held


def test_across_the_antimeridian_it_is_the_middle_and_takes_no_scan():
    found, steps = centre_tile(10, [(x % 1024, y) for x in range(-20, 81) for y in range(101)])
    assert found == (30, 50) and steps < 5


async def test_tilejson_the_store_and_an_export_centre_on_a_tile(node, tmp_path):
    await node.prefetch(zoom=6, bbox=[172, -20, -172, -12])
    held = {(x, 63 - row) for x, row in node.sql("SELECT tile_column, tile_row FROM tiles")}
    document = (await node.get("/tiles.json")).json
    assert document["tileSize"] == 256
    assert (await node.command("export", tmp_path / "out.mbtiles")).returncode == 0
    centres = [document["center"]]
    for path in (node.store_path, tmp_path / "out.mbtiles"):
        with contextlib.closing(sqlite3.connect(path)) as db:
            (row,) = db.execute("SELECT value FROM metadata WHERE name = 'center'").fetchone()
        centres.append(list(map(float, row.split(","))))
    for lon, lat, z in centres:
        assert z == 6 and mercantile.tile(lon, lat, 6)[:2] in held


async def test_another_tools_file_gets_a_true_centre_and_size(start, tmp_path):
    held = {(4, x, 8): tiles.picture("PNG", side=512) for x in (0, 15)}
    files = {
        "a": tile_files.mbtiles(tmp_path / "a", held, center="0,-5,4"),
        "b": tile_files.mbtiles(tmp_path / "b", held, center="170,-5,4"),
    }
    node = await start(layers={n: {"path": str(p), "read_only": True} for n, p in files.items()})
    wrong, right = [(await node.get(f"/layers/{name}/tiles.json")).json for name in files]
    x, y, z = mercantile.tile(*wrong["center"])
    assert (z, x, y) in held and wrong["tileSize"] == 512
    assert right["center"] == [170, -5, 4]


@pytest.mark.parametrize(
    ("ending", "extension", "content_type"),
    [
        ("", None, "image/unknown"),
        (".php?key=a.png", None, "image/unknown"),
        (".vector.pbf?key=1", "pbf", "application/x-protobuf"),
        (".MVT", "pbf", "application/x-protobuf"),
        (".php?FORMAT=image%2Fpng", "png", "image/png"),
    ],
)
async def test_an_empty_layer_claims_only_what_its_address_tells(
    start, upstream, ending, extension, content_type
):
    node = await start(upstream={"url": upstream.url.split("{y}")[0] + "{y}" + ending})
    document = (await node.get("/tiles.json")).json
    assert document.get("format") == extension and not {"tileSize", "center"} & set(document)
    assert document["tiles"][0].endswith(f"{{y}}.{extension}" if extension else "{y}")
    assert (await node.get("/tiles/metadata/info")).json["data"].get("format") == extension
    assert f"<Format>{content_type}<" in (await node.get(WMTS)).text
    assert node.sql("SELECT count(*) FROM metadata WHERE name IN ('name', 'format')") == [(2,)]


async def test_the_first_tile_settles_the_format(node, upstream):
    upstream.every = Reply(200, tiles.vector())
    await node.prefetch(zoom=0)
    document = (await node.get("/tiles.json")).json
    assert document["format"] == "pbf" and "tileSize" not in document


async def test_gdal_reads_an_empty_regional_layer(start, upstream, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # GDAL keeps a cache here
    url = upstream.url.split("{y}")[0] + "{y}"
    limits = {"url": url, "min_zoom": 2, "max_zoom": 3, "bounds": [0, 0, 170, 60]}
    node = await start(upstream=limits)
    for query in ("", "?fetch=false"):
        document = (await node.get(f"/tiles.json{query}")).json
        assert (document["minzoom"], document["bounds"]) == (2, [0, 0, 170, 60])
    root = ElementTree.fromstring((await node.get(WMTS)).body)
    assert [z.text for z in root.findall(".//{*}TileMatrixLimits/{*}TileMatrix")] == ["2", "3"]
    source = f"WMTS:{node.url}{WMTS}"
    colour = await asyncio.to_thread(gdal_colour, source, 100, 30)
    assert colour == pytest.approx(tiles.colour_of(3, 6, 3), abs=4)
    assert "Size is 484, " in await asyncio.to_thread(
        run, "gdalinfo", "-oo", "ZOOM_LEVEL=2", source
    )


async def test_an_export_does_not_centre_on_a_tile_that_it_leaves_out(node, tmp_path):
    await node.prefetch(zoom=2)
    await node.stop()
    with contextlib.closing(sqlite3.connect(node.store_path)) as db, db:
        db.execute("UPDATE tiles SET tile_data = zeroblob(9) WHERE tile_column IN (1, 2)")
    await node.command("export", tmp_path / "out.mbtiles")
    with contextlib.closing(sqlite3.connect(tmp_path / "out.mbtiles")) as db:
        assert db.execute("SELECT count(*) FROM tiles").fetchone() == (8,)
        (row,) = db.execute("SELECT value FROM metadata WHERE name = 'center'").fetchone()
    assert mercantile.tile(*map(float, row.split(",")[:2]), 2).x in (0, 3)


async def test_an_empty_layer_takes_the_hint_from_its_preset(start):
    name = next(name for name in presets.names() if presets.find(name).url.endswith(".jpeg"))
    node = await start(upstream=None, layers={"a": {"preset": name}}, link={"offline": True})
    assert (await node.get("/layers/a/tiles.json")).json["format"] == "jpg"
