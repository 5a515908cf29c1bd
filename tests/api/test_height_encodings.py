"""No impossible height: the stated encoding is used, and no data and borders are not heights."""

import io
import json

import numpy as np
import pytest
from PIL import Image

from satcached.base.errors import ConfigError
from satcached.config import config_file
from tests.support import tile_files
from tests.support.heights import ZOOM, height_tile, layer_of, line, place
from tests.support.node import until
from tests.support.programs import nginx
from tests.support.services import serve
from tests.support.upstream import Reply

TILE = (ZOOM, 9, 1400)
LEVEL = {TILE: height_tile(np.full((256, 256), 300), "mapbox")}
CAUSE = 'layers.dem.encoding is "terrarium", but the source of the tiles states "mapbox"'


def where(column=128.0):
    lon, lat = place(9 + column / 256, 1400.5)
    return f"lat={lat}&lon={lon}"


async def height(node, column=128.0):
    answer = await node.get(f"/elevation?{where(column)}&zoom={ZOOM}")
    assert answer.status == 200, answer.text
    return answer.json["elevation_m"], answer.json["reason"]


async def cutout(node):
    """The middle of the tile, at about its own scale."""
    query = f"{where()}&size_m=2000&pixels=90&layer=dem&format=float32&zoom={ZOOM}"
    answer = await node.get(f"/cutout?{query}")
    assert answer.status == 200, answer.text
    return np.frombuffer(answer.body, "<f4").reshape(90, 90)


async def reload(node, **tables):
    node.configure(**tables)
    await node.daemon.reload(config_file.load(node.config_path))


@pytest.fixture
def tilejson(make_upstream):
    server = make_upstream()
    serve(server, json.dumps({"tiles": [server.url], "encoding": "mapbox"}))
    server.answers[TILE] = Reply(200, LEVEL[TILE])
    return {"url": server.base + "/tiles.json"}


@pytest.fixture(params=["tilejson", "mbtiles", "pmtiles", "remote pmtiles", "station"])
async def stating(request, start, tmp_path, tilejson):
    """The table of a layer whose source states `mapbox`."""
    if request.param == "tilejson":
        yield tilejson
    elif request.param == "station":
        station = await start(layers={"dem": tilejson})
        await height(station)  # so that the fast path answers
        yield {"url": station.url + "/layers/dem/tiles/{z}/{x}/{y}"}
    elif request.param == "mbtiles":
        yield {"path": str(tile_files.mbtiles(tmp_path / "a.mbtiles", LEVEL, encoding="mapbox"))}
    else:
        path = tile_files.pmtiles_file(tmp_path / "a.pmtiles", LEVEL, encoding="mapbox")
        if request.param == "pmtiles":
            yield {"path": str(path)}
        else:
            async with nginx(tmp_path, f"root {tmp_path};") as url:
                yield {"url": f"{url}/a.pmtiles"}


async def test_the_stated_encoding_is_used_kept_and_passed_on(start, stating):
    node = await start(layers={"dem": stating})
    if "{z}" in stating.get("url", ""):
        await node.layer_tile("dem", *TILE)
    assert await height(node) == (300, None)
    await node.restart(link={"offline": True})
    assert await height(node) == (300, None)
    assert await cutout(node) == pytest.approx(300)
    assert (await node.get("/layers/dem/tiles.json")).json["encoding"] == "mapbox"

    with pytest.raises(ConfigError, match=CAUSE):
        await reload(node, layers={"dem": stating | {"encoding": "terrarium"}})
    assert await height(node) == (300, None)
    await node.restart()
    answer = await node.get(f"/elevation?{where()}")
    assert (answer.status, json.dumps(CAUSE)[1:-1] in answer.text) == (503, True)


async def test_a_contradiction_that_is_learnt_late_gives_no_height(start, tilejson):
    node = await start(layers={"dem": tilejson | {"encoding": "terrarium"}})
    for path in (f"/elevation?{where()}", f"/cutout?{where()}&size_m=99&pixels=9&layer=dem"):
        answer = await node.get(path)
        assert (answer.status, "states" in answer.text) == (503, True)
    assert CAUSE in (await node.status())["problems"][0]
    assert (
        await node.get("/layers/dem/tiles/13/18/2800?fallback=parent&fetch=false")
    ).status == 404
    doctor = await node.command(
        "doctor", "--layer", "dem", "--at", "{1},{0}".format(*place(9.5, 1400.5))
    )
    assert (doctor.returncode, "states" in doctor.stdout) == (1, True)
    await reload(node, layers={"dem": tilejson})
    assert (await height(node), (await node.status())["problems"]) == ((300, None), [])


async def test_a_swapped_file_and_a_preset_may_contradict_the_config(start, tmp_path):
    node = await start(layers=layer_of(tmp_path, {TILE: height_tile(np.ones((256, 256)))}))
    assert await height(node) == (1, None)
    other = tile_files.mbtiles(tmp_path / "other.mbtiles", LEVEL, encoding="mapbox")
    other.replace(tmp_path / "heights.mbtiles")

    async def is_refused():
        return "states" in (await node.get(f"/elevation?{where()}")).text

    await until(is_refused)
    with pytest.raises(ConfigError, match='states "terrarium"'):
        await reload(node, layers={"dem": {"preset": "terrarium", "encoding": "mapbox"}})


@pytest.mark.parametrize("is_stated", [False, True])
@pytest.mark.parametrize("new", ["config", "preset"])
async def test_a_changed_provider_does_not_change_the_stored_heights(
    start, tilejson, upstream, is_stated, new
):
    upstream.answers[TILE] = Reply(200, LEVEL[TILE])
    old = tilejson if is_stated else {"url": upstream.url, "encoding": "mapbox"}
    station = await start(layers={"dem": old})
    assert await height(station) == (300, None)
    other = {"url": upstream.url + "?v=2", "encoding": "terrarium"}
    await station.restart(
        layers={"dem": other if new == "config" else {"preset": "terrarium"}},
        link={"offline": True},
    )
    assert await height(station) == (300, None)
    assert (await station.layer_tile("dem", *TILE)).headers["X-Height-Encoding"] == "mapbox"
    await station.restart(layers={"dem": old})
    assert (await height(station), (await station.status())["problems"]) == ((300, None), [])


async def test_a_stations_new_encoding_is_not_taken_for_the_old_tiles(start, tilejson, upstream):
    station = await start(layers={"dem": tilejson})
    await height(station)
    boat = await start(layers={"dem": {"url": station.url + "/layers/dem/tiles.json"}})
    job = await boat.prefetch(0, layers=["dem"])
    assert await height(boat) == (300, None)
    other = {"url": upstream.url, "encoding": "terrarium", "path": "new.mbtiles"}
    await reload(station, layers={"dem": other})
    await station.patch("/api/v1/link", {"offline": True})
    await boat.restart()
    await boat.post(f"/api/v1/jobs/{job['id']}/refresh")
    assert await height(boat) == (300, None)
    await boat.restart()
    assert await height(boat) == (300, None)


async def test_an_empty_store_forgets_the_encoding_of_a_former_source(start, tilejson, upstream):
    node = await start(layers={"dem": tilejson})
    await node.get("/elevation?lat=89&lon=0")
    assert (await node.layers())["dem"]["encoding"] == "mapbox"
    await reload(node, layers={"dem": {"url": upstream.url}})
    await node.layer_tile("dem", 1, 0, 0)
    await node.restart()
    assert (await node.layers())["dem"]["encoding"] is None


@pytest.mark.parametrize(
    ("encoding", "east"),
    [("mapbox", -9999), ("mapbox", 9500), ("terrarium", -9999), ("terrarium", -32767)],
)
async def test_no_data_is_unknown_and_never_blended(start, tmp_path, encoding, east):
    ground = np.full((256, 256), 500.0)
    ground[:, 128:] = east
    node = await start(layers=layer_of(tmp_path, {TILE: height_tile(ground, encoding)}, encoding))
    assert await height(node, 127.9) == (500, None)
    assert await height(node, 128.1) == (None, "no-data")
    found = (await node.post("/elevation", line((9.1, 1400.5), (9.9, 1400.5)))).json
    assert (found["highest_m"], found["reason"]) == (None, "no-data")
    assert {sample["elevation_m"] for sample in found["profile"]} == {500, None}
    metres = await cutout(node)
    assert (metres[:, :43] == 500).all() and np.isnan(metres[:, 45:]).all()
    assert set(metres[~np.isnan(metres)]) == {500}


@pytest.mark.parametrize(("true", "read_as"), [("mapbox", "terrarium"), ("terrarium", "mapbox")])
async def test_a_wrong_encoding_that_nobody_stated_gives_no_height(start, tmp_path, true, read_as):
    ground = np.tile(np.linspace(-9000, 8848, 256), (256, 1))
    node = await start(layers=layer_of(tmp_path, {TILE: height_tile(ground, true)}, read_as))
    found = (await node.post("/elevation", line((9.001, 1400.5), (9.999, 1400.5)))).json
    assert (found["highest_known"], found["reason"]) == (None, "no-data")


@pytest.mark.parametrize(("side", "border"), [(256, 1), (256, 2), (512, 1), (512, 2)])
async def test_a_border_is_cut_off(start, tmp_path, side, border):
    """The ground rises 2,560 m across the tile, from 1,000 m at its west edge."""
    row = 1000 + (np.arange(-border, side + border) + 0.5) * 2560 / side
    node = await start(layers=layer_of(tmp_path, {TILE: height_tile(np.tile(row, (len(row), 1)))}))
    assert [(await height(node, column))[0] for column in (1, 255)] == [1010, 3550]
    found = (await node.get(f"/elevation?{where()}")).json
    across = np.ptp((await cutout(node))[45])
    assert across == pytest.approx(2000 * 89 / 90 / found["resolution_m"] * 2560 / side, rel=0.002)
    stand_in = await node.get("/layers/dem/tiles/13/18/2800?fallback=parent")
    pixels = np.array(Image.open(io.BytesIO(stand_in.body)))[0, :, :3]
    assert len(pixels) == side
    assert pixels[9] @ [256, 1, 1 / 256] - 32768 == pytest.approx(1000 + 9.5 * 1280 / side)


async def test_a_station_also_states_the_encoding_of_a_tile_that_it_lacks(start, make_upstream):
    """That may be the only single request of a job, since the other tiles come in batches."""
    server = make_upstream()
    serve(server, json.dumps({"tiles": [server.url], "encoding": "mapbox"}))
    server.answers = {TILE: Reply(200, LEVEL[TILE]), (ZOOM, 8, 1400): Reply(404)}
    station = await start(layers={"dem": {"url": server.base + "/tiles.json"}})
    await height(station)
    node = await start(layers={"dem": {"url": station.url + "/layers/dem/tiles/{z}/{x}/{y}"}})
    assert (await node.layer_tile("dem", ZOOM, 8, 1400)).status == 404
    assert (await node.layers())["dem"]["encoding"] == "mapbox"
