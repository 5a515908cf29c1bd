"""The region contract: its table of cases, its invariants, and a region's products."""

import asyncio
import csv
import hashlib
import re
from pathlib import Path

import pytest

from tests.support.node import region, until
from tests.support.upstream import Reply

REQUEST = "/api/satellite/request"
TILES = "SELECT zoom_level, tile_column, tile_row FROM tiles"
TIME = r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{3}Z"


def without(name, **changes):
    return {key: value for key, value in region(**changes).items() if key != name}


async def run(node, body):
    assert (await node.post(REQUEST, body)).json["status"] == "queued"
    await node.finished(body["id"])
    return (await node.get(f"/api/satellite/region/{body['id']}")).json


async def test_a_region_is_queued_before_anything_is_fetched(node, upstream):
    upstream.hold()
    body = region()
    answer = await node.post(REQUEST, body)
    created = answer.json["createdAt"]
    assert answer.status == 200
    assert re.fullmatch(TIME, created)
    assert answer.json == {
        "id": body["id"],
        "status": "queued",
        "csvFilePath": None,
        "summaryFilePath": None,
        "tilesDownloaded": 0,
        "tilesReused": 0,
        "createdAt": created,
        "updatedAt": created,
    }
    await until(lambda: upstream.requests)
    assert (await node.get(f"/api/satellite/region/{body['id']}")).json["status"] == "processing"


BAD_BODIES = {
    **{f"missing-{name}": (without(name), {name}) for name in region()},
    "zero-guid": (region(id="00000000-0000-0000-0000-000000000000"), {"id"}),
    "not-a-guid": (region(id="../../etc"), {"id"}),
    "lat-range": (region(lat=91), {"lat"}),
    "lon-range": (region(lon=181), {"lon"}),
    "size-large": (region(sizeMeters=1_000_000), {"sizeMeters"}),
    "size-small": (region(sizeMeters=99.9), {"sizeMeters"}),
    "zoom-range": (region(zoomLevel=30), {"zoomLevel"}),
    "zoom-fraction": (region(zoomLevel=1.5), {"zoomLevel"}),
    "zoom-huge": (region(zoomLevel=10**30), {"zoomLevel"}),
    "lat-type": (region(lat="fifty"), {"lat"}),
    "lat-boolean": (region(lat=True), {"lat"}),
    "stitch-null": (region(stitchTiles=None), {"stitchTiles"}),
    "unknown": (region(unknownField=1), {"unknownField"}),
    "legacy-name": (without("lat", latitude=47.4), {"latitude", "lat"}),
    "all-at-once": (without("id", lat=91, lon="x", extra=1), {"id", "lat", "lon", "extra"}),
    "not-json": (b"{", {"$"}),
    "not-an-object": ([], {"$"}),
}


@pytest.mark.parametrize("case", BAD_BODIES)
async def test_a_bad_request_names_each_bad_field(node, case):
    body, fields = BAD_BODIES[case]
    answer = await node.post(REQUEST, body)
    assert (answer.status, answer.json["status"]) == (400, 400)
    assert answer.json["type"] == "https://tools.ietf.org/html/rfc7231#section-6.5.1"
    assert answer.json["title"] == "One or more validation errors occurred."
    assert set(answer.json["errors"]) == fields
    assert (await node.get("/api/v1/jobs")).json["jobs"] == []


async def test_error_strings_are_the_contracts(node):
    errors = (await node.post(REQUEST, without("id", latitude=1))).json["errors"]
    assert errors["id"] == ["The id field is required."]
    assert "could not be mapped" in errors["latitude"][0]
    zero = await node.post(REQUEST, BAD_BODIES["zero-guid"][0])
    assert zero.json["errors"] == {
        "id": ["`id` must be a non-zero GUID (the caller's idempotency key)."]
    }


async def test_no_token_is_401_and_an_unknown_id_404(node):
    assert (await node.post(REQUEST, region(), token=None)).status == 401
    assert (await node.get(f"/api/satellite/region/{region()['id']}")).status == 404
    assert (await node.get("/api/satellite/region/nonsense")).status == 404


@pytest.mark.parametrize(
    "edge",
    [
        {"lat": 90, "lon": 180, "zoomLevel": 2},
        {"lat": -90, "lon": -180, "zoomLevel": 0, "sizeMeters": 10_000},
        {"lat": 0, "lon": 180, "zoomLevel": 12, "sizeMeters": 100},
    ],
)
async def test_the_edges_of_the_ranges_complete(node, edge):
    assert (await run(node, region(**edge)))["status"] == "completed"


async def test_one_id_is_one_region_at_once_and_after_a_restart(node, upstream):
    body = region()
    answers = await asyncio.gather(*(node.post(REQUEST, body) for _ in range(12)))
    job = await node.finished(body["id"])
    await node.restart()
    answers.append(await node.post(REQUEST, body | {"id": body["id"].upper(), "lat": 1}))
    assert {(a.status, a.json["createdAt"]) for a in answers} == {(200, job["created_at"])}
    assert answers[-1].json["status"] == "completed"
    assert len(upstream.asked) == len(set(upstream.asked)) == job["tiles_total"]


async def test_the_manifest_and_summary_tell_what_is_on_board(node, upstream):
    upstream.answers[18, 158485, 91707] = Reply(404)
    done = await run(node, region())
    rows = list(csv.DictReader(Path(done["csvFilePath"]).read_text().splitlines()))
    assert (done["status"], done["tilesDownloaded"], len(rows)) == ("completed", 8, 9)
    for row in rows:
        tile = tuple(int(row[name]) for name in "zxy")
        digest = hashlib.sha256(upstream.tile(*tile)).hexdigest()
        expected = ("absent", "") if tile in upstream.answers else ("stored", digest)
        assert (row["status"], row["sha256"]) == expected
    assert re.search(r"absent upstream: +1\n", Path(done["summaryFilePath"]).read_text())
    again = await run(node, region())
    assert (again["tilesDownloaded"], again["tilesReused"], len(upstream.asked)) == (0, 8, 9)


async def test_a_region_that_can_never_fit_fails_having_fetched_nothing(node, upstream):
    done = await run(node, region(sizeMeters=10_000, zoomLevel=22))
    assert (done["status"], upstream.asked) == ("failed", [])
    assert "can never fit" in Path(done["summaryFilePath"]).read_text()


async def test_an_unfinished_region_resumes_without_fetching_twice(node, upstream):
    upstream.hold()
    body = region(sizeMeters=600)
    await node.post(REQUEST, body)
    upstream.let_through(10)
    await node.job_when(body["id"], tiles_downloaded=10)
    await node.stop()
    held = {(z, x, 2**z - 1 - row) for z, x, row in node.sql(TILES)}
    upstream.release()
    upstream.requests.clear()
    await node.start()
    job = await node.finished(body["id"])
    assert (job["status"], job["tiles_downloaded"]) == ("completed", job["tiles_total"])
    assert len(held) == 10
    assert held.isdisjoint(upstream.asked)
