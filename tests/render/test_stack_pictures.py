"""Cut-outs, WMS pictures and heights from a stack."""

import json

import mercantile
import numpy as np
import pytest
from rasterio.warp import transform

from tests.support import rasters, tiles
from tests.support.heights import ZOOM, height_tile, line, place
from tests.support.stacks import BEST, BLUE, RED, X, Y, at, file_layer, pixels, shows, survey
from tests.support.upstream import Reply

TILE_M = 6330  # the width of the survey's tile of zoom 12; the survey has 0.75 of that


async def cutout(node, across=0.125, down=0.5, size=0.25, **more):
    """By default the survey's west edge is in the middle, and the zoom is 14."""
    lon, lat = place(X + across, Y + down)
    query = {"lat": lat, "lon": lon, "size_m": size * TILE_M, "pixels": 256, "layer": "best"}
    return await node.get("/cutout", params=query | {"format": "png"} | more)


def raw(answer, kind=np.uint8):
    assert answer.status == 200, answer.text
    return np.frombuffer(answer.body, kind).reshape(256, 256)


def sources(answer):
    return {each.pop("layer"): each for each in json.loads(answer.headers["X-Sources"])}


@pytest.fixture
async def node(start, upstream, tmp_path):
    upstream.every = Reply(200, tiles.picture("JPEG", BLUE))
    layers = {"survey": file_layer(tmp_path / "s.mbtiles", survey()), "best": BEST}
    return await start(upstream={"max_zoom": 12}, layers=layers)


async def test_a_pixel_is_covered_if_any_member_has_ground(node):
    answer = await cutout(node, min_coverage=1)
    assert shows(pixels(answer)[:, :126], BLUE)
    assert shows(pixels(answer)[:, 130:], RED)
    assert (answer.headers["X-Zoom"], "X-Missing" in answer.headers) == ("12", False)
    assert [(s["place"], round(s["metres_per_pixel"])) for s in sources(answer).values()] == [
        (1, 25),
        (2, 6),
    ]
    both = await cutout(node, 0, layer="default,survey")
    assert float(both.headers["X-Coverage"]) == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize("heading", [0, 33])
async def test_there_is_no_frame_or_gap_anywhere(node, heading):
    colours = pixels(await cutout(node, 0.5, 0.5, 1.3, pixels=900, heading_deg=heading))
    assert colours[..., 3].min() == 255
    assert (colours[..., 0] + colours[..., 2]).min() > 210  # red, blue or a blend: nothing darker


async def test_the_sources_format_gives_the_member_of_each_pixel(node):
    for layer, left, right in (("best", 1, 2), ("default,survey", 1, 2), ("survey", 0, 1)):
        places = raw(await cutout(node, format="sources", layer=layer))
        assert (places[:, :127] == left).all()
        assert (places[:, 129:] == right).all()


async def test_only_what_is_shown_is_fetched_and_named(node, upstream):
    assert list(sources(await cutout(node, 0.5, 0.5))) == ["survey"]
    assert upstream.asked == []
    in_edge_tiles = await cutout(node, 0.26, 0.5)
    assert (list(sources(in_edge_tiles)), in_edge_tiles.headers["X-Zoom"]) == (["survey"], "14")


@pytest.mark.parametrize("options", [{}, {"fallback": "parent"}])
async def test_the_survey_shows_where_the_ground_around_it_is_missing(node, upstream, options):
    await node.tile(0, 0, 0)
    upstream.stop()
    answer = await cutout(node, **options)
    assert float(answer.headers["X-Coverage"]) == pytest.approx(0.5, abs=0.01)
    assert "link-down" in answer.headers["X-Missing"]
    assert shows(pixels(answer)[:, 130:], RED)
    assert shows(pixels(answer)[:, :126], BLUE) == bool(options)
    assert not raw(await cutout(node, format="sources", **options))[:, :127].any()
    assert (await cutout(node, min_coverage=1, **options)).status == 404


async def test_a_pinned_job_covers_the_ground_offline(node, upstream):
    await node.prefetch(11, bbox=list(mercantile.bounds(X, Y, 12)))
    upstream.stop()
    assert (await cutout(node, 0.2, size=0.2, zoom=14, min_coverage=1)).status == 404
    assert (await cutout(node, 0.15, min_coverage=1)).headers["X-Zoom"] == "11"


async def test_wms_draws_it(node):
    box = ",".join(map(str, mercantile.xy_bounds(X, Y, 12)))
    query = f"REQUEST=GetMap&VERSION=1.3.0&CRS=EPSG:3857&BBOX={box}&WIDTH=512&HEIGHT=512"
    colours = pixels(await node.get(f"/wms?SERVICE=WMS&{query}&LAYERS=best&FORMAT=image/png"))
    assert shows(colours[:64], BLUE)
    assert shows(colours[64:448, 64:448], RED)


@pytest.fixture
async def terrain(start, upstream, tmp_path):
    """Rough Terrarium ground of zoom 12, under a level Mapbox survey of zoom 14 with a void."""
    rough = np.random.default_rng(1).uniform(100, 140, (256, 256)).round()
    rough[10, 10], rough[70, 70] = 300, 900  # the second is under the survey
    upstream.every = Reply(200, height_tile(rough))
    level = np.full((256, 256), 50.0)
    with_void = level.copy()
    with_void[100:156, 100:156] = np.nan
    content = {at(14, 1, 1): level, at(14, 2, 1): with_void}
    content = {tile: height_tile(metres, "mapbox") for tile, metres in content.items()}
    layers = {
        "srtm": {"url": upstream.url, "encoding": "terrarium", "max_zoom": ZOOM},
        "survey": file_layer(tmp_path / "s.mbtiles", content) | {"encoding": "mapbox"},
        "best": {"stack": ["srtm", "survey"]},
    }
    return await start(upstream=None, layers=layers)


async def height(node, across, down, layer="best"):
    lon, lat = place(X + across, Y + down)
    found = (await node.get("/elevation", params={"lat": lat, "lon": lon, "layer": layer})).json
    return found["elevation_m"], found["zoom"], found["reason"]


async def test_a_void_shows_the_next_members_own_height(terrain):
    assert await height(terrain, 0.3, 0.3) == (50, 14, None)
    for spot in ((0.62, 0.37), (0.1, 0.9)):
        assert await height(terrain, *spot) == await height(terrain, *spot, layer="srtm")
    assert await height(terrain, 0.52, 0.3) == (50, 14, None)


async def test_a_survey_gives_heights_with_nothing_under_it(terrain, upstream):
    upstream.stop()
    assert await height(terrain, 0.52, 0.3) == (50, 14, None)
    assert await height(terrain, 0.62, 0.37) == (None, 14, "link-down")
    for end, highest in ((0.55, 50), (0.62, None)):
        body = {"geometry": line((X + 0.3, Y + 0.37), (X + end, Y + 0.37)), "layer": "best"}
        assert (await terrain.post("/elevation", body)).json["highest_m"] == highest


async def test_the_highest_ground_keeps_its_peak_but_not_a_hidden_one(terrain):
    body = {"geometry": line((X + 0.03, Y + 0.03), (X + 0.4, Y + 0.4)), "buffer_m": 60}
    profile = (await terrain.post("/elevation", body | {"layer": "best"})).json
    assert round(profile["resolution_m"]) == 25
    assert (profile["highest_m"], profile["highest_known"]["zoom"], profile["zoom"]) == (
        300,
        12,
        14,
    )


async def test_tiles_and_cutouts_of_heights_have_one_encoding(terrain, upstream):
    assert (await terrain.layer_tile("best", *at(12, 0, 0))).body == upstream.every.body
    for tile in (at(14, 1, 1), at(14, 2, 1)) * 2:
        answer = await terrain.layer_tile("best", *tile)
        assert answer.headers["X-Height-Encoding"] == "terrarium"
        metres = pixels(answer)[..., :3] @ (256, 1, 1 / 256) - 32768
        assert (metres[:100] == 50).all()
    assert (metres[100:156, 100:156] >= 100).all()
    options = {"across": 0.5, "down": 0.375, "size": 0.33, "heading_deg": 20, "min_coverage": 1}
    metres = raw(await cutout(terrain, format="float32", **options), "<f4")
    assert (metres[128, 128], metres.min()) == pytest.approx((50, 50))
    assert set(raw(await cutout(terrain, format="sources", **options)).flat) == {1, 2}


async def test_a_fine_raster_within_a_coarse_one(start, tmp_path):
    node = await start(layers={"survey": {}, "best": BEST})
    coarse = rasters.write(tmp_path / "cöarse\n.tif", rasters.plain(BLUE), pixel=4)
    fine = rasters.write(tmp_path / "fine.tif", rasters.plain(RED), at=(220, 220), pixel=0.3)
    for file in (coarse, fine):
        ended = await node.command("import", file, "--layer", "survey", "--captured", "2026-09-14")
        assert ended.returncode == 0, ended.stderr
    (lon,), (lat,) = transform(
        rasters.UTM, "EPSG:4326", [rasters.WEST + 240], [rasters.NORTH - 240]
    )
    answer = await cutout(node, lat=lat, lon=lon, size_m=400, pixels=1500, format="sources")
    assert set(answer.body) == {2}
    named = json.loads(answer.headers["X-Sources"])
    assert sorted((round(s["metres_per_pixel"], 1), s["captured"]) for s in named) == [
        (0.3, "2026-09-14"),
        (4, "2026-09-14"),
    ]
    assert any("cöarse" in source["name"] for source in named)
