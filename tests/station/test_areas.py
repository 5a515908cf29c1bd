"""Publishing, querying, conflicts, and keeping areas on board."""

import hashlib
import json

import pytest

from satcached.station.areas.job_sync import AreaJobSync
from tests.support.areas import (
    ON,
    WORLD,
    box,
    data,
    entity,
    geometry,
    link,
    properties,
    publish,
    refusal,
    review,
    snapshot,
    submitted,
)
from tests.support.browser import browsing, button, draw_box, expect
from tests.support.node import until

KEEPING = ON | {"area_zooms": [8, 8]}


@pytest.fixture
async def node(start):
    node = await start(station=ON)
    await publish(
        node,
        entities=[
            entity("e", name="Việt Nam", slug="vn"),
            entity("f", name="alpha", type_id="bay"),
        ],
        geometries=[
            geometry("g", time_start=1802, time_end=1884, type="zone", binding=["h", "x"]),
            geometry("h", type="line", draw_geometry=None, geometry=box(50, 50, 51, 51)),
        ],
        link_scopes=[link("g"), link("h", ["f", "e", "f"])],
    )
    node.clock.advance(1)
    return node


async def names(node, path):
    return [found["name"] for found in await data(node.get(path))]


async def test_entities(node):
    found = await data(node.get("/entities/e"))
    times = {"created_at": found["created_at"], "updated_at": found["created_at"]}
    assert found == times | {
        "id": "e",
        "name": "Việt Nam",
        "slug": "vn",
        "description": None,
        "type_id": "country",
        "status": 1,
        "geometry_count": 2,
    }
    assert await names(node, "/entities?q=%20") == ["alpha", "Việt Nam"]
    assert (
        await names(node, "/entities?q=VN") == await names(node, "/entities?q=VIỆT") == ["Việt Nam"]
    )
    for path in ("/entities?q=%25", "/entities/search", "/entities/search?name=vn"):
        assert await names(node, path) == []
    assert await refusal(node.get("/entities/x")) == (404, "Entity not found")
    await publish(node, entities=[entity(n) for n in range(1, 121)])
    limits = ("", "3", "500", "x")
    counts = [len(await names(node, f"/entities/search?name=name&limit={n}")) for n in limits]
    assert counts == [25, 3, 100, 25]


@pytest.mark.parametrize("limit", ["ITEMS_A_CHUNK", "CHUNK_BYTES"])
async def test_a_list_is_the_same_however_it_is_cut_into_chunks(node, monkeypatch, limit):
    await publish(node, entities=[entity("z")])
    paths = [WORLD, "/entities", "/sections", "/submissions?include_snapshot=1"]
    whole = [(await node.get(path)).json for path in paths]
    monkeypatch.setattr(f"satcached.station.areas.wire.{limit}", 1)
    assert [(await node.get(path)).json for path in paths] == whole
    assert [len(answer["data"]) for answer in whole[1:]] == [3, 2, 2]


async def test_geometries(node):
    first, second = (await data(node.get(WORLD)))["features"]
    assert first == {
        "type": "Feature",
        "geometry": box(1, 1, 2, 2),
        "properties": {
            "id": "g",
            "type": "zone",
            "time_start": 1802,
            "time_end": 1884,
            "binding": ["h", "x"],
            "entity_id": "e",
            "entity_ids": ["e"],
            "entity_name": "Việt Nam",
            "entity_names": ["Việt Nam"],
            "entity_type_id": "country",
        },
    }
    assert (second["properties"]["type"], second["properties"]["entity_ids"]) == ("bay", ["f", "e"])
    for query, ids in [
        ("time=1884.9", "gh"),
        ("time=1885", "h"),
        ("time=", "gh"),
        ("entity_id=f", "h"),
    ]:
        assert "".join(found["id"] for found in await properties(node, f"&{query}")) == ids
    far = {"min_lng": 100, "min_lat": 0, "max_lng": 101, "max_lat": 1}
    await publish(
        node,
        geometries=[geometry("i", bbox=far), geometry("j", draw_geometry=box(179, 0, -179, 3))],
    )
    for west, east, ids in [
        (2, 3, "g"),
        (3, 99, ""),
        (99, 100, "i"),
        (-180, -179.5, "j"),
        (170, 1.5, "gj"),
    ]:
        found = await data(node.get(f"/geometries?minLng={west}&minLat=0&maxLng={east}&maxLat=9"))
        assert "".join(feature["properties"]["id"] for feature in found["features"]) == ids
    for path in ("/geometries", WORLD.replace("-90", "nan")):
        assert await refusal(node.get(path)) == (400, "Missing/invalid bbox")
    assert await refusal(node.get(WORLD + "&time=soon")) == (400, "Invalid time")


async def test_the_documented_hashes_admit_an_update(node):
    def digest(value):
        text = json.dumps(value, sort_keys=True, separators=(",", ":"), ensure_ascii=False)
        return hashlib.sha256(text.encode()).hexdigest()

    e, (g, h) = (
        await data(node.get("/entities/e?include_hashes=1")),
        await properties(node, "&include_hashes=1"),
    )
    assert e["hash"] == digest(
        {k: e[k] for k in ("id", "name", "slug", "description", "type_id", "status")}
    )
    own = {k: g[k] for k in ("id", "type", "time_start", "time_end", "binding")}
    assert (g["hash"], h["links_hash"]) == (
        digest(own | {"geometry": box(1, 1, 2, 2)}),
        digest(["e", "f"]),
    )
    await publish(
        node,
        entities=[entity("e", "Replace", base_hash=e["hash"], base_updated_at=e["updated_at"])],
        geometries=[geometry("g", "update", base_hash=g["hash"], base_updated_at=g["updated_at"])],
        link_scopes=[link("h", ["e"], base_links_hash=h["links_hash"])],
    )
    after = await data(node.get("/entities/e"))
    assert (after["slug"], after["updated_at"] > after["created_at"]) == (None, True)
    assert [(p["time_end"], p["entity_names"]) for p in await properties(node)] == [
        (None, ["Name e"])
    ] * 2


async def test_deleting_removes_links_and_bindings(node):
    await publish(node, geometries=[{"id": "h", "operation": "delete"}])
    assert [(p["id"], p["binding"]) for p in await properties(node)] == [("g", ["x"])]
    await publish(node, entities=[{"id": "e", "operation": "DELETE"}])
    assert [(e["id"], e["geometry_count"]) for e in await data(node.get("/entities"))] == [("f", 0)]
    assert (await properties(node))[0]["entity_ids"] == []


@pytest.mark.parametrize(
    "parts",
    [
        {"entities": [entity("e")]},
        {"entities": [entity("x", "update")]},
        {"entities": [entity("e", "delete", base_updated_at="2001-01-01T00:00:00.000Z")]},
        {"geometries": [geometry("x", "delete")]},
        {"geometries": [geometry("g", "update", base_hash="0")]},
        {"link_scopes": [link("x")]},
        {"link_scopes": [link("g", base_links_hash="0")]},
    ],
)
async def test_a_conflict_publishes_nothing_and_frees_the_section(node, parts):
    submission = await submitted(
        node, **parts | {"entities": [entity("new"), *parts.get("entities", [])]}
    )
    status, message = await refusal(review(node, submission))
    after = await data(node.get(f"/submissions/{submission['id']}"))
    assert (status, after["status"], after["review_note"]) == (409, "conflicted", message)
    assert (await node.get("/entities/new")).status == 404
    await data(
        node.post(f"/sections/{submission['section_id']}/commits", {"snapshot": snapshot()}), 201
    )


async def test_an_unknown_entity_or_a_changed_snapshot_leaves_it_pending(node):
    submission = await submitted(node, entities=[entity("new")], link_scopes=[link("g", ["x"])])
    assert await refusal(review(node, submission)) == (400, "Entity not found: x")
    node.sql("UPDATE area_commits SET snapshot = '{}'")
    assert await refusal(review(node, submission)) == (409, "Submission snapshot hash mismatch")
    assert len(await data(node.get("/submissions?status=pending"))) == 1
    assert (await node.get("/entities/new")).status == 404


async def kept(node):
    (found,) = await properties(node, "&include_hashes=1")
    return await node.finished(found["job_id"])


async def test_an_approved_area_is_kept_changed_by_difference_and_released(start, upstream):
    node = await start(station=KEEPING)
    submission = await submitted(node, geometries=[geometry()])
    cost = await data(node.get(f"/submissions/{submission['id']}/estimate"))
    assert (cost["estimate"]["tiles_total"], upstream.asked) == (4, [])
    await review(node, submission)
    first = await kept(node)
    await publish(node, geometries=[geometry("g", "update", time_end=5)])
    assert (await kept(node))["id"] == first["id"]
    await publish(node, geometries=[geometry("g", "update", draw_geometry=box(1.5, 1, 3, 2))])
    second = await kept(node)
    assert (second["tiles_reused"], second["tiles_downloaded"], len(upstream.asked)) == (2, 2, 6)
    assert node.sql("SELECT count(*) FROM ledger WHERE pinned") == [(4,)]
    await publish(node, geometries=[geometry("g", "delete")])
    assert node.sql("SELECT count(*), sum(pinned) FROM ledger") == [(6, 0)]


async def test_a_crash_between_approval_and_job_loses_nothing(start, monkeypatch):
    node = await start(station=KEEPING)
    with monkeypatch.context() as broken:
        broken.setattr(AreaJobSync, "sync", None)
        await review(node, await submitted(node, geometries=[geometry()]))
    assert node.sql("SELECT status FROM area_submissions") == [("approved",)]
    assert node.sql("SELECT * FROM jobs") == []
    await node.restart()
    await until(lambda: node.sql("SELECT 1 FROM area_jobs"))
    assert (await kept(node))["status"] == "completed"
    await node.restart(station={"area_zooms": [7, 8]})
    await until(lambda: node.sql("SELECT min_zoom FROM jobs WHERE pinned") == [(7,)])


async def test_the_job_of_an_approved_area_stays_pinned_or_comes_back(start):
    node = await start(station=KEEPING)
    await publish(node, geometries=[geometry()])
    url = f"/api/v1/jobs/{(await kept(node))['id']}"
    for request in (("DELETE", url), ("POST", f"{url}/delete"), ("PATCH", url, {"pinned": False})):
        answer = await node.ask(*request)
        assert (answer.status, "approved area" in answer.text) == (409, True)
    for method, suffix in (("DELETE", ""), ("POST", "/delete")):
        url = f"/api/v1/jobs/{(await kept(node))['id']}{suffix}"
        await node.restart(station={"enable": []})
        assert (await node.ask(method, url)).status == 200
        await node.restart(station=KEEPING)
        await until(lambda: node.sql("SELECT count(*) FROM ledger WHERE pinned") == [(4,)])


async def test_an_area_that_can_never_fit_says_so_and_unpins_nothing(start):
    node = await start(station=KEEPING, store={"max_size": "5MB"})
    await publish(node, geometries=[geometry()])
    await kept(node)
    await publish(node, geometries=[geometry("g", "update", draw_geometry=box(-80, -70, 80, 70))])
    assert "can never fit" in (await kept(node))["error"]
    assert node.sql("SELECT count(*) FROM ledger WHERE pinned") == [(4,)]


async def test_the_page_proposes_and_reviews(start_process):
    node = await start_process(station=KEEPING)
    link = (await node.command("ui", "--subject", "ann", "--permission", "review")).stdout
    async with browsing(link.strip()) as page:
        for verdict in ("Reject", "Approve"):
            await draw_box(page)
            await page.get_by_label("Name").fill("Bay")
            await button(page, "Propose as area").click()
            await expect(page.locator("#areas")).to_contain_text("By ann")
            await expect(page.locator("#areas")).to_contain_text("Fits budget")
            await button(page, verdict).click()
            await expect(button(page, verdict)).to_have_count(0)
        await expect(page.locator("#areas li")).to_contain_text(["BayPublishedOn board · finest"])
        await expect(page.locator("#jobs .state")).to_have_text("On board")
