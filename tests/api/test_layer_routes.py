"""The fast path, the descriptions and the status, with a layer of every kind."""

import asyncio
from xml.etree import ElementTree

import pytest
from prometheus_client.parser import text_string_to_metric_families

from satcached.api.routes.system.status import headline
from satcached.layers import read_only
from tests.api.test_fastpath import fast_answers, responses_to  # noqa: F401
from tests.support import tile_files, tiles
from tests.support.programs import gdal_colour, run
from tests.support.wire import request

WMTS = "/wmts/1.0.0/WMTSCapabilities.xml"
LONGEST = "n" * 40


@pytest.fixture
async def node(start, make_upstream, tmp_path):
    large = {tile: tiles.picture("PNG", side=512) for tile in tile_files.NORTH}
    odd = {"json": '{"tiles": ["elsewhere"]}', "center": "here", "name": "<&\x01"}
    files = {
        "tiles": tile_files.mbtiles(tmp_path / "a", large, **odd),
        LONGEST: tile_files.mbtiles(tmp_path / "b", {(2, 0, 0): tiles.vector(gzipped=True)}),
        "gone": tmp_path / "gone",
    }
    chart = {"url": make_upstream().url, "min_zoom": 1, "max_zoom": 2, "bounds": [0, 0, 170, 60]}
    layers = {name: {"path": str(path), "read_only": True} for name, path in files.items()}
    broken = {"path": str(tmp_path), "url": chart["url"]}
    return await start(layers=layers | {"chart": chart, "broken": broken})


async def test_the_fast_path_answers_as_the_routes_do(node, fast_answers):  # noqa: F811
    held = ["default/tiles/2/3/1", "chart/tiles/2/3/1.jpg", "tiles/tiles/2/3/1"]
    held.append(f"{LONGEST}/tiles/2/0/0")
    others = [f"{name}/tiles/2/0/3" for name in ("gone", "broken", "tiles", "none")]
    for path in held:
        await node.get(f"/layers/{path}")
    requests = [
        request(f"/layers/{path}", *headers)
        for headers in ([], ["Accept-Encoding: gzip", "X-Request-ID: a"], ["If-None-Match: *"])
        for path in [*held, *others, "chart/tiles/2/4/0"]
    ]
    fast_answers.clear()
    fast = await responses_to(node.url, requests)
    assert len(fast_answers) == 3 * len(held)
    await node.restart(server={"fast_path": False})
    assert fast == await responses_to(node.url, requests)


async def test_each_layer_has_its_own_tilejson(node):
    chart, file = [(await node.get(f"/layers/{n}/tiles.json")).json for n in ("chart", "tiles")]
    assert (chart["minzoom"], chart["maxzoom"], chart["bounds"]) == (1, 2, [0, 0, 170, 60])
    assert file["tiles"] == [node.url + "/layers/tiles/tiles/{z}/{x}/{y}.png"]
    statuses = [(await node.get(f"/layers/{n}/tiles.json")).status for n in ("gone", "broken", "x")]
    assert statuses == [503, 503, 404]


async def test_gdal_reads_each_layer_of_the_wmts(node, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # GDAL keeps a cache here
    layers = ElementTree.fromstring((await node.get(WMTS)).body).findall(".//{*}Layer")
    assert {each.findtext("{*}Identifier"): each.findtext("{*}Format") for each in layers} == {
        "tiles": "image/jpeg",
        "layers.tiles": "image/png",
        LONGEST: "application/x-protobuf",
        "chart": "image/jpeg",
    }
    source = f"WMTS:{node.url}{WMTS},layer="
    colour = await asyncio.to_thread(gdal_colour, source + "chart", 100, 30)
    assert colour == pytest.approx(tiles.colour_of(2, 3, 1), abs=4)
    assert "Size is 2048, " in await asyncio.to_thread(run, "gdalinfo", source + "layers.tiles")


async def test_status_and_metrics_count_every_layer(node):
    for name in ("default", "chart", "chart", "chart", "tiles"):
        await node.layer_tile(name, 2, 3, 1)
    status = await node.status()
    assert (status["reads"]["hits"], status["reads"]["misses"]) == (3, 2)
    assert status["layers"] == list((await node.layers()).values())
    families = text_string_to_metric_families((await node.get("/metrics")).text)
    values = {(s.name, s.labels.get("layer")): s.value for f in families for s in f.samples}
    assert values["satcached_layer_hits_total", "chart"] == 2
    assert values["satcached_layer_degraded", "gone"] == 1
    assert values["satcached_tile_misses_total", None] == values["satcached_store_tiles", None] == 1
    assert "; 2 tiles (" in headline(node.services)
    report = (await node.get("/tiles/metadata/node")).json["data"]["layers"]
    assert report == [{"name": v["name"], "tileset": v["tileset"]} for v in status["layers"]]


async def test_coverage_is_of_the_layer_that_is_named(node, monkeypatch):
    async def coverage(layer):
        return await node.get(f"/api/v1/coverage?bbox=-180,-85,180,85&zoom=2&layer={layer}")

    monkeypatch.setattr(read_only, "LISTED_AT_ONCE", 1)
    await node.prefetch(zoom=2, bbox=[-180, 1, 180, 85])
    stored = (await coverage("default")).json
    assert (await coverage("tiles")).json == stored != (await coverage("chart")).json
    monkeypatch.setattr(read_only, "MAX_LISTED", 7)
    assert [(await coverage(name)).status for name in ("tiles", "gone", "x")] == [400, 503, 404]
