"""A job means what was asked for, also after its layer has begun to offer more."""

import json

import pytest

from satcached.geo.extent import Extent
from satcached.geo.tile import Box
from tests.support.node import until
from tests.support.services import serve

NARROW = [{"max_zoom": 1}, {"min_zoom": 2}, {"bounds": [1, 1, 50, 50]}]


def with_limits(upstream, layer, limits):
    table = "upstream" if layer == "default" else f"layers.{layer}"
    return table, {"url": upstream.url} | limits


async def restart_with(node, upstream, layer, limits, **tables):
    table, settings = with_limits(upstream, layer, limits)
    node.configure(**{table: None})
    await node.restart(**{table: settings}, **tables)


async def ready(node):
    return (await node.get("/api/v1/ready?allow_gaps=true")).json["ready"]


@pytest.mark.parametrize("limits", NARROW)
@pytest.mark.parametrize("layers", [None, ["default"], ["chart"]])
async def test_a_pinned_job_fetches_what_its_layer_begins_to_offer(start, upstream, layers, limits):
    layer = layers[0] if layers else "default"
    node = await start(**dict([with_limits(upstream, layer, limits)]))
    job_id = (await node.prefetch(layers=layers))["id"]
    assert await ready(node)
    await restart_with(node, upstream, layer, {}, link={"offline": True})
    assert not await ready(node)
    await node.patch("/api/v1/link", {"offline": False})
    await until(lambda: ready(node))
    found = await node.coverage(job_id)
    assert (found["state"], found["tiles_present"], len(upstream.asked)) == ("on-board", 21, 21)


@pytest.mark.parametrize("action", ["retry", "refresh"])
@pytest.mark.parametrize("layers", [None, ["default"]])
async def test_a_retry_learns_that_the_source_has_gained_zooms(start, upstream, layers, action):
    serve(upstream, json.dumps({"tiles": [upstream.url], "maxzoom": 1}))
    node = await start(upstream={"url": upstream.base + "/tiles.json"})
    job_id = (await node.prefetch(layers=layers))["id"]
    serve(upstream, json.dumps({"tiles": [upstream.url], "maxzoom": 2}))
    await node.restart()
    await node.post(f"/api/v1/jobs/{job_id}/{action}")

    async def has_all():
        return (await node.coverage(job_id))["tiles_present"] == 21

    await until(has_all)


async def test_an_unpinned_job_waits_for_a_retry(start, upstream):
    node = await start(**dict([with_limits(upstream, "chart", {"max_zoom": 1})]))
    job_id = (await node.prefetch(layers=["chart", "default"], pinned=False))["id"]
    await restart_with(node, upstream, "chart", {})
    assert "more zooms" in (await node.coverage(job_id))["reason"]
    assert (await node.post(f"/api/v1/jobs/{job_id}/retry")).status == 200
    job = await node.finished(job_id)
    assert [(each["name"], each["tiles_total"]) for each in job["layers"]] == [
        ("chart", 21),
        ("default", 21),
    ]
    assert (await node.coverage(job_id))["state"] == "on-board"


async def test_the_zoom_that_stood_in_is_unpinned_and_a_job_never_shrinks(start, upstream):
    node = await start(upstream={"url": upstream.url, "max_zoom": 1})
    job_id = (await node.prefetch(2, layers=["default"]))["id"]
    await restart_with(node, upstream, "default", {"max_zoom": 2})
    await node.job_when(job_id, status="completed", tiles_total=16)
    await restart_with(node, upstream, "default", {"max_zoom": 1})
    assert await ready(node)
    assert node.sql("SELECT key >> 48, sum(pinned) FROM ledger GROUP BY 1") == [(1, 0), (2, 16)]


async def test_a_job_that_could_never_fit_is_not_ready_and_says_why(start, upstream):
    node = await start(upstream={"url": upstream.url, "max_zoom": 1})
    job_id = (await node.prefetch((0, 18), layers=["default"]))["id"]
    await restart_with(node, upstream, "default", {})
    answer = await node.post(f"/api/v1/jobs/{job_id}/retry")
    assert (answer.status, "smaller" in answer.text, await ready(node)) == (409, True, False)


@pytest.mark.parametrize(
    ("one", "other", "both"),
    [
        ((0, 10), (5, 20), (0, 20)),
        ((170, -170), (160, -175), (160, -170)),
        ((170, -170), (172, 175), (170, -170)),
        ((170, -170), (0, 10), (-180, 180)),
        ((170, 20), (10, -170), (-180, 180)),
    ],
)
def test_widened_bounds_hold_both(one, other, both):
    a, b, expected = (Extent(bounds=Box(west, 0, east, 1)) for west, east in (one, other, both))
    assert a.widened(b) == b.widened(a) == expected


async def test_an_older_list_of_jobs_learns_that_a_part_has_grown(start, upstream):
    async def state():
        return (await node.coverage(job_id))["state"]

    async def is_on_board():
        return await state() == "on-board"

    node = await start(**dict([with_limits(upstream, "chart", {"bounds": [1, 1, 50, 50]})]))
    job_id = (await node.prefetch(layers=["chart"]))["id"]
    assert await state() == "gaps"
    await node.stop()
    backup = node.store_path.read_bytes()
    await restart_with(node, upstream, "chart", {})
    await until(is_on_board)
    await node.stop()
    node.store_path.write_bytes(backup)
    await node.start()
    await until(is_on_board)
