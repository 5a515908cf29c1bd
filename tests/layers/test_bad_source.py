"""A source that turns bad costs no good tile, and a refresh costs no survey."""

import io
import json

import pytest
from PIL import Image

from tests.support import tiles
from tests.support.node import until
from tests.support.tile_files import mbtiles
from tests.support.upstream import Reply

MONTH = 31 * 86400
ROWS = """SELECT key, tile_data, checked_at, upstream_etag FROM ledger
    JOIN tiles ON id = tile_id ORDER BY key"""
AREA = [(1, x, y) for x in (0, 1) for y in (0, 1)]


def encoded(image, kind="JPEG", **options):
    image.save(buffer := io.BytesIO(), kind, **options)
    return buffer.getvalue()


def ground(request, connection=None, edition=0):
    image = Image.linear_gradient("L").convert("RGB")
    return Reply(200, encoded(image, comment=f"{request.tile} {edition}"))


WORSE = {
    "no tile, or a blank": encoded(Image.new("RGB", (1, 1)), comment="padded" * 500),
    "a smaller picture": tiles.noise("JPEG"),
    "another format": encoded(Image.radial_gradient("L"), "PNG"),
    "another kind": tiles.vector(),
    "a blank picture": tiles.picture("JPEG"),
    "the same picture": encoded(Image.radial_gradient("L")),
}


async def refreshed(node, job_id):
    node.clock.advance(10)
    await node.post(f"/api/v1/jobs/{job_id}/refresh")
    return await node.finished(job_id)


async def look_at_the_map(node):
    layer = node.services.layer
    for tile in AREA:
        await node.tile(*tile)
        await until(lambda: not layer.renewals and not layer.fetcher.in_flight)


@pytest.mark.parametrize("by_refresh", [False, True], ids=["look", "refresh"])
@pytest.mark.parametrize("what", WORSE)
async def test_a_worse_answer_changes_nothing_and_is_told(node, upstream, what, by_refresh):
    upstream.every = ground
    job, before = await node.prefetch(1), node.sql(ROWS)
    upstream.every = Reply(200, WORSE[what])
    node.clock.advance(MONTH)
    if by_refresh:
        job = await refreshed(node, job["id"])
        assert (job["status"], job["tiles_failed"], job["tiles_reused"]) == ("failed", 4, 0)
        assert what in job["error"]
    else:
        await look_at_the_map(node)
    assert node.sql(ROWS) == before
    await node.restart()
    ready = (await node.get("/api/v1/ready")).json
    assert ready["ready"]
    assert what in str(ready["warnings"])
    upstream.every = lambda request, connection: ground(request, edition=1)
    assert (await refreshed(node, job["id"]))["tiles_downloaded"] == 4
    assert (await node.layers())["default"]["warnings"] == []


async def test_the_tile_that_a_placeholder_took_comes_back_after_a_restart(node, upstream):
    upstream.every = ground
    await node.prefetch(1)
    before = node.sql(ROWS)
    upstream.every = Reply(200, WORSE["the same picture"])
    node.clock.advance(MONTH)
    await node.tile(*AREA[0])
    await until(lambda: node.sql(ROWS) != before)
    await node.restart()
    await look_at_the_map(node)
    assert node.sql(ROWS) == before


async def test_only_the_last_replaced_tiles_are_kept(node, upstream):
    upstream.every = ground
    job = await node.prefetch(2)
    upstream.every = lambda request, connection: ground(request, edition=1)
    assert (await refreshed(node, job["id"]))["tiles_downloaded"] == 16
    assert node.sql("SELECT count(*) FROM replaced") == [(8,)]


async def test_an_absent_answer_does_not_renew_a_tile_nor_is_it_asked_for_again(node, upstream):
    job = await node.prefetch(1)
    before = node.sql(ROWS)[0]
    upstream.answers[1, 0, 0] = Reply(404)
    node.clock.advance(MONTH)
    assert (await refreshed(node, job["id"]))["tiles_failed"] == 1
    await node.restart()
    upstream.requests.clear()
    await look_at_the_map(node)
    assert (node.sql(ROWS)[0], upstream.asked) == (before, [])


async def test_a_lower_max_zoom_is_no_fault_of_the_source(node):
    job, before = await node.prefetch(1), node.sql(ROWS)
    await node.restart(upstream={"max_zoom": 0})
    assert ((await refreshed(node, job["id"]))["status"], node.sql(ROWS)) == ("completed", before)
    assert (await node.layers())["default"]["warnings"] == []


async def test_an_overlay_may_become_empty(node, upstream):
    def mark(request, connection):
        image = Image.new("RGBA", (256, 256))
        image.putpixel(request.tile[1:], (255, 0, 0, 255))
        return Reply(200, encoded(image, "PNG"))

    upstream.every = mark
    job = await node.prefetch(1)
    upstream.every = Reply(200, encoded(Image.new("RGBA", (256, 256)), "PNG"))
    assert (await refreshed(node, job["id"]))["tiles_downloaded"] == 4


@pytest.mark.parametrize("kind", ["PNG", "GIF", "JPEG", "WEBP"])
async def test_a_filler_is_recorded_as_absent(node, upstream, tmp_path, kind):
    filler = tiles.picture(kind, side=1)
    upstream.answers[1, 0, 0] = Reply(200, filler)
    assert (await node.tile(1, 0, 0)).headers["X-Tile-Status"] == "absent"
    if kind == "PNG":
        await node.command("import", mbtiles(tmp_path / "m", {(1, 1, 1): filler}))
    assert (node.sql(ROWS), len(node.sql("SELECT * FROM absent"))) == ([], 1 + (kind == "PNG"))


async def test_a_refresh_leaves_another_jobs_survey_until_that_is_deleted(node, upstream, tmp_path):
    job, survey = await node.prefetch(1), tiles.jpeg(edition=7)
    ended = await node.command("import", mbtiles(tmp_path / "m", {(1, 0, 0): survey}), "--json")
    upstream.edition = 1
    upstream.requests.clear()
    job = await refreshed(node, job["id"])
    assert (job["status"], job["tiles_downloaded"], job["tiles_reused"]) == ("completed", 3, 1)
    assert ((await node.tile(1, 0, 0)).body, sorted(upstream.asked)) == (survey, AREA[1:])
    await node.post(f"/api/v1/jobs/{json.loads(ended.stdout)['job_id']}/delete")
    await refreshed(node, job["id"])
    assert (await node.tile(1, 0, 0)).body == upstream.tile(1, 0, 0)
