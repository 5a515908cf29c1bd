"""A stack's tiles: which are untouched, which are composed, and what is said when ground lacks."""

import asyncio

import mercantile
import numpy as np
import pytest
from PIL import Image

from satcached.base.errors import ConfigError, Invalid
from satcached.geo.tile import Tile
from satcached.render.stack import pixels as stack_pixels
from tests.support import tile_files, tiles
from tests.support.node import until
from tests.support.stacks import (
    BESIDE,
    BEST,
    BLUE,
    EDGE,
    INNER,
    RED,
    X,
    Y,
    at,
    encoded,
    file_layer,
    pixels,
    reload,
    shows,
    survey,
)
from tests.support.upstream import Reply

SURVEY = survey()
GREEN = (20, 180, 40)
URL = "http://127.0.0.1:9/{z}/{x}/{y}"


@pytest.fixture
def start_stack(start, upstream, tmp_path):
    upstream.every = Reply(200, tiles.picture("JPEG", BLUE))

    def start_one(content=SURVEY, **provider):
        layers = {"survey": file_layer(tmp_path / "s.mbtiles", content), "best": BEST}
        return start(upstream=provider, layers=layers)

    return start_one


@pytest.fixture
def compositions(monkeypatch):
    made, composed = [], stack_pixels.composed
    monkeypatch.setattr(stack_pixels, "composed", lambda *a: made.append(a[1]) or composed(*a))
    return made


async def test_only_edges_are_composed_and_only_once(start_stack, upstream, compositions):
    node = await start_stack()
    for _ in range(3):
        assert (await node.layer_tile("best", *INNER)).body == SURVEY[INNER]
        assert (await node.layer_tile("best", *BESIDE)).body == upstream.every.body
        edge = pixels(await node.layer_tile("best", *EDGE))
        assert shows(edge[:, :126], BLUE)
        assert shows(edge[:, 130:], RED)
        await node.tile(3, 1, len(upstream.asked))  # another tile changes
    assert compositions == [EDGE]
    assert INNER not in upstream.asked


async def test_untouched_tiles_take_the_fast_path_with_their_own_headers(start_stack):
    node = await start_stack()
    await node.layer_tile("best", *BESIDE)
    for _ in range(2):
        for tile in (INNER, BESIDE):
            answer = await node.layer_tile("best", *tile)
            assert answer.headers["X-Tile-Status"] == "hit"
            assert "X-Request-ID" not in answer.headers  # the routes add one
            assert "X-Tile-Set" not in answer.headers
        assert "X-Tile-Set" in (await node.tile(*BESIDE)).headers


@pytest.mark.parametrize("provider", [{"max_zoom": 12}, {}])
async def test_the_finest_ground_is_enlarged_with_no_seam(start_stack, upstream, provider):
    def dark_beside_light(request, connection):
        z, x, _ = request.tile
        return Reply(404) if z > 12 else Reply(200, tiles.picture("PNG", (x % 2 * 200,) * 3))

    upstream.every = dark_beside_light
    node = await start_stack(**provider)
    for tile in (BESIDE, EDGE):
        await node.layer_tile("best", *tile)
    row = np.concatenate([pixels(await node.layer_tile("best", *t))[9] for t in (BESIDE, EDGE)])
    assert (row[:, 3] == 255).all()
    assert list(row[252:260, 0]) == [200, 200, 175, 125, 75, 25, 0, 0]
    assert shows(row[384:], RED)
    finer = await node.layer_tile("best", *at(15, -3, 2))  # than the survey, too
    assert finer.status == (404 if provider else 200)
    assert (await node.layer_tile("best", *at(14, 0, 2), params={"fetch": "false"})).status == (
        200 if provider else 404
    )


async def test_surveys_may_end_at_different_zooms(start_stack):
    node = await start_stack(SURVEY | survey(GREEN, finest=12, shift=2), max_zoom=14)
    for _ in range(2):
        assert shows(pixels(await node.layer_tile("best", *at(14, 9, 1))), GREEN)
        assert shows(pixels(await node.layer_tile("best", *at(14, 5, 1))), BLUE)
    assert (await node.layer_tile("best", *at(15, 2, 2))).headers["X-Tile-Status"] == "absent"


async def test_an_edge_never_outlives_a_change_of_a_member(start, upstream, tmp_path):
    upstream.every = Reply(200, tiles.picture("JPEG", BLUE))
    node = await start(layers={"survey": {}, "best": BEST})
    for colour in (None, RED, GREEN):
        if colour:
            path = tile_files.mbtiles(tmp_path / f"{colour[0]}.mbtiles", survey(colour))
            ended = await node.command("import", path, "--layer", "survey", "--replace")
            assert ended.returncode == 0, ended.stderr
        for _ in range(3):
            assert shows(pixels(await node.layer_tile("best", *EDGE))[:, 130:], colour or BLUE)
    upstream.every = Reply(200, tiles.picture("JPEG", (200, 200, 0)))
    node.clock.advance(31 * 86400)
    assert (await node.layer_tile("best", *EDGE)).headers["X-Tile-Status"] == "stale"

    async def is_renewed():
        return shows(pixels(await node.layer_tile("best", *EDGE))[:, :126], (200, 200, 0))

    await until(is_renewed)


async def test_half_a_tile_is_not_passed_as_whole(start_stack, upstream):
    node = await start_stack()
    upstream.stop()
    assert (await node.layer_tile("best", *INNER)).body == SURVEY[INNER]
    miss = await node.layer_tile("best", *EDGE)
    assert (miss.status, miss.headers["Cache-Control"]) == (404, "no-store")
    assert miss.headers["X-Tile-Status"] == (await node.tile(*EDGE)).headers["X-Tile-Status"]
    half = await node.layer_tile("best", *EDGE, params={"fallback": "parent"})
    assert (half.headers["X-Tile-Status"], half.headers["Cache-Control"]) == (
        "fallback",
        "no-store",
    )
    assert shows(pixels(half)[:, 128:], RED)
    assert not pixels(half)[:, :128, 3].any()


@pytest.mark.parametrize("options", [{}, {"fetch": "false"}, {"wait": "10ms"}])
async def test_a_pinned_zoom_fills_in_around_a_survey_for_a_while(start_stack, upstream, options):
    node = await start_stack()
    await node.prefetch(3)
    upstream.hold() if options else upstream.stop()
    answer = await node.layer_tile("best", *EDGE, params=options)
    assert (answer.headers["X-Tile-Status"], answer.headers["Cache-Control"]) == (
        "stale",
        "public, max-age=60",
    )
    assert shows(pixels(answer)[:, :126], BLUE)
    assert (await node.layer_tile("best", *BESIDE, params=options)).status in (404, 504)


async def test_sea_marks_over_a_chart(start, upstream, make_upstream):
    buoy, marks = Image.new("RGBA", (256, 256)), make_upstream()
    buoy.paste((*RED, 255), (10, 10, 20, 20))
    marks.every, marks.answers[EDGE] = Reply(404), Reply(200, encoded(buoy, "PNG"))
    layers = {"marks": {"url": marks.url, "overlay": True}, "best": {"stack": ["default", "marks"]}}
    node = await start(layers=layers)
    answer = await node.layer_tile("best", *EDGE)
    assert answer.headers["Content-Type"] == "image/png"
    assert (pixels(answer)[10:20, 10:20] == (*RED, 255)).all()
    assert shows(pixels(answer)[20:], tiles.colour_of(*EDGE))
    for _ in range(3):
        assert (await node.layer_tile("best", *INNER)).body == upstream.tile(*INNER)
    marks.answers[INNER] = marks.answers[EDGE]
    node.clock.advance(2 * 86400)

    async def has_the_new_buoy():
        return shows(pixels(await node.layer_tile("best", *INNER))[10:20, 10:20], RED)

    await until(has_the_new_buoy)
    marks.stop()
    assert (await node.layer_tile("best", *BESIDE)).status == 404  # not the chart without its marks


async def test_the_next_member_serves_for_a_while_if_one_is_off(start, upstream, tmp_path):
    unplugged = {"path": str(tmp_path / "usb.mbtiles"), "read_only": True}
    node = await start(layers={"survey": unplugged, "best": BEST})
    for _ in range(2):
        answer = await node.layer_tile("best", *INNER)
        assert (answer.body, answer.headers["X-Tile-Status"]) == (upstream.tile(*INNER), "stale")


async def test_it_tells_what_is_hidden(start_stack, upstream):
    node = await start_stack()
    best = node.services.layers["best"]
    provider, top = best.members
    asked = INNER, at(16, 5, 5), EDGE, BESIDE
    assert [await best.is_hidden(provider, Tile(*t)) for t in asked] == [True, True, False, False]
    assert not await best.is_hidden(top, Tile(*INNER))
    assert upstream.asked == []


async def test_a_reload_adds_changes_and_removes_it(start, upstream, tmp_path):
    node, top = await start(), file_layer(tmp_path / "s.mbtiles", SURVEY)
    await reload(node, best=BEST, survey=top)
    for _ in range(2):
        assert (await node.layer_tile("best", *INNER)).body == SURVEY[INNER]
    other = file_layer(tmp_path / "o.mbtiles", survey(GREEN))
    await reload(node, best=BEST, survey=other)
    assert shows(pixels(await node.layer_tile("best", *INNER)), GREEN)
    await reload(node, best={"stack": ["inner", "red"]}, inner=BEST, survey=other, red=top)
    assert (await node.layer_tile("best", *INNER)).body == SURVEY[INNER]
    assert (await node.layers())["best"]["members"] == ["default", "survey", "red"]
    with pytest.raises(ConfigError, match="no layer 'survey'"):
        await reload(node, best=BEST)
    assert (await node.layer_tile("best", *INNER)).body == SURVEY[INNER]
    await reload(node, best={})
    assert (await node.layers())["best"]["kind"] == "store"
    await reload(node, best=BEST, survey=top)
    assert (await node.layer_tile("best", *INNER)).body == SURVEY[INNER]
    await reload(node)
    assert (await node.layer_tile("best", *INNER)).status == 404


@pytest.mark.parametrize(
    ("layers", "cause"),
    [
        ({}, "there is no layer 'survey'"),
        ({"survey": {"stack": ["default", "best"]}}, "survey > best > survey is a cycle"),
        ({"survey": {"encoding": "mapbox"}}, "survey holds heights, but default holds pictures"),
        ({"survey": {"url": URL + ".pbf"}}, "survey holds vector tiles"),
        ({"best": BEST | {"url": URL}}, "`layers.best.url` cannot go with `stack`"),
        ({"best": {"stack": []}}, "takes 2 to 8 layers, not 0"),
        ({"best": {"stack": ["default", "default"]}}, "default is in the stack twice"),
    ],
)
async def test_a_wrong_stack_is_refused_with_the_cause(start, layers, cause):
    with pytest.raises((ConfigError, Invalid), match=cause):
        await start(layers=layers | {"best": layers.get("best", BEST)})


async def test_a_file_that_turns_out_not_to_fit_is_named(start_stack):
    node = await start_stack({INNER: tiles.vector()})
    assert "survey holds vector tiles" in (await node.layers())["best"]["problems"][0]
    assert "survey holds vector tiles" in (await node.layer_tile("best", *INNER)).text


async def test_its_descriptions_join_those_of_its_members(start, tmp_path):
    top = file_layer(tmp_path / "s.mbtiles", SURVEY, attribution="Our drone")
    provider = {"max_zoom": 13, "attribution": "Provider"}
    node = await start(upstream=provider, layers={"survey": top, "best": BEST})
    described = (await node.get("/layers/best/tiles.json")).json
    assert (described["minzoom"], described["maxzoom"], described["bounds"][0]) == (0, 14, -180)
    assert described["attribution"] == "Provider | Our drone"
    assert "/layers/best/tiles/" in (await node.get("/wmts/1.0.0/WMTSCapabilities.xml")).text
    assert "<Name>best</Name>" in (await node.get("/wms?SERVICE=WMS&REQUEST=GetCapabilities")).text
    ended = await node.command("export", tmp_path / "out.mbtiles", "--layer", "best")
    assert "best is a stack" in ended.stderr


async def test_a_vehicle_takes_a_stack_as_its_upstream(start_stack, start):
    station = await start_stack()
    vehicle = await start(upstream={"url": station.url + "/layers/best/tiles/{z}/{x}/{y}"})
    job = await vehicle.prefetch(14, bbox=list(mercantile.bounds(X, Y, 12)))
    assert (job["status"], (await vehicle.status())["problems"]) == ("completed", [])
    await station.stop()
    assert (await vehicle.tile(*INNER)).body == SURVEY[INNER]
    assert shows(pixels(await vehicle.tile(*EDGE))[:, :126], BLUE)


async def test_a_reload_during_a_request_leaves_no_old_tile(start_stack, upstream, tmp_path):
    node = await start_stack()
    upstream.hold()
    waiting = asyncio.create_task(node.layer_tile("best", *EDGE))
    await until(lambda: upstream.asked)
    await reload(node, best=BEST, survey=file_layer(tmp_path / "o.mbtiles", survey(GREEN)))
    upstream.release()
    assert (await waiting).status == 200
    assert shows(pixels(await node.layer_tile("best", *EDGE))[:, 130:], GREEN)


async def test_a_damaged_edge_is_not_passed_as_whole(start_stack, upstream):
    node = await start_stack(SURVEY | {EDGE: SURVEY[EDGE][:200]})
    answer = await node.layer_tile("best", *EDGE)
    assert (answer.body, answer.headers["X-Tile-Status"]) == (upstream.every.body, "stale")
