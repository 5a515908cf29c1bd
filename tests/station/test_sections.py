"""Drafting: locks, commits, validation, submission."""

import hashlib
import json

import pytest

from tests.support.areas import ON, data, entity, geometry, link, refusal, review, snapshot

S = "/sections/s"
LOCKED = (409, "Section is locked by another user")
NOT_EDITABLE = (409, "Section is not editable")


@pytest.fixture
async def node(start):
    node = await start(station=ON)
    node.section = await data(node.post("/sections", {"id": "s", "title": " T "}), 201)
    return node


def commit(node, **body):
    return node.post(f"{S}/commits", {"snapshot": snapshot()} | body)


async def test_a_new_section(node):
    assert (node.section["title"], node.section["created_by"]) == ("T", "anonymous")
    assert (node.section["state"]["status"], node.section["state"]["version"]) == ("editing", 0)
    for title in (None, " ", 5):
        assert await refusal(node.post("/sections", {"title": title})) == (400, "title is required")
    again = node.post("/sections", {"id": "s", "title": "x"})
    assert await refusal(again) == (409, "Section id already exists")
    for method, path in [("GET", p) for p in ("", "/editor", "/commits", "/submissions")] + [
        ("POST", p) for p in ("/lock", "/unlock", "/commits", "/restore", "/submit")
    ]:
        assert await refusal(node.ask(method, f"/sections/x{path}")) == (404, "Section not found")


async def test_a_lock_lasts_fifteen_minutes_and_reading_takes_none(node):
    assert (await data(node.get(S)))["state"]["locked_by"] is None
    editor = await data(node.get(f"{S}/editor?user_id=ann"))
    assert (editor["state"]["locked_by"], editor["commit"]) == ("ann", None)
    assert editor["snapshot"] == snapshot(entities=[], geometries=[], link_scopes=[])
    node.clock.advance(14 * 60)
    for path in ("lock", "unlock", "submit"):
        assert await refusal(node.post(f"{S}/{path}", {"user": "bob"})) == LOCKED
    assert await refusal(commit(node, created_by="bob")) == LOCKED
    node.clock.advance(61)
    assert (await data(node.post(f"{S}/lock", headers={"x-user-id": "bob"})))["locked_by"] == "bob"
    assert (await data(node.post(f"{S}/unlock", {"user_id": "bob"})))["state"]["locked_by"] is None


async def test_a_tokens_subject_cannot_pose_as_another(node):
    await node.post(f"{S}/lock", {"user_id": "ann"})
    posing = node.post(f"{S}/unlock", {"user_id": "ann"}, token=node.token(subject="bob"))
    assert await refusal(posing) == LOCKED


async def test_commits_restore_and_versions(node):
    document = snapshot(entities=[entity()], editor_feature_collection={"features": []})
    first = await data(commit(node, snapshot=document, expected_head_commit_id=None, note="n"), 201)
    compact = json.dumps(document, separators=(",", ":")).encode()
    assert first["commit"]["snapshot_hash"] == hashlib.sha256(compact).hexdigest()
    assert await refusal(commit(node, expected_version=0)) == (409, "Section version changed")
    stale = commit(node, expected_head_commit_id=None)
    assert await refusal(stale) == (409, "Section head commit changed")
    as_text = {"snapshot_json": json.dumps(snapshot()), "expected_version": 1}
    second = (await data(node.post(f"{S}/commits", as_text), 201))["commit"]
    assert (second["commit_no"], second["parent_commit_id"]) == (2, first["commit"]["id"])
    restored = await data(
        node.post(f"{S}/restore", {"restore_commit_id": first["commit"]["id"]}), 201
    )
    assert (restored["commit"]["kind"], restored["state"]["version"]) == ("restore", 3)
    assert restored["commit"]["restored_from_commit_id"] == first["commit"]["id"]
    editor = await data(node.get(f"{S}/editor"))
    assert (editor["snapshot"], "snapshot" in editor["commit"]) == (document, False)
    assert [c["commit_no"] for c in await data(node.get(f"{S}/commits"))] == [3, 2, 1]
    paged = await node.get(f"{S}/commits?include_snapshot=true&limit=1&offset=2")
    assert (paged.json["data"], paged.headers["X-Total-Count"]) == ([first["commit"]], "3")
    await node.post("/sections", {"id": "other", "title": "O"})
    foreign = node.post("/sections/other/restore", {"commit_id": second["id"]})
    assert await refusal(foreign) == (404, "Commit not found")
    assert await refusal(node.post(f"{S}/restore")) == (400, "commit_id is required")
    await commit(node)
    assert [section["id"] for section in await data(node.get("/sections"))] == ["s", "other"]


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ({"snapshot": None}, "snapshot is required"),
        ({"snapshot": None, "snapshot_json": "{"}, "snapshot_json must be valid JSON"),
        ({"snapshot": {}}, "section.id"),
        ({"snapshot": {"section": {"id": "s"}}}, "section.title"),
        *(
            ({"snapshot": snapshot(**parts)}, message)
            for parts, message in [
                ({"entities": [entity("")]}, "id is required"),
                ({"entities": [entity(operation="merge")]}, "operation"),
                ({"entities": [entity(name=" ")]}, "name is required"),
                ({"entities": [entity("a", slug="X"), entity("b", slug="x")]}, "slug"),
                ({"geometries": [geometry(operation="REPLACE", draw_geometry=None)]}, "required"),
                ({"geometries": [geometry(time_start=2, time_end=1)]}, "time_start"),
                ({"geometries": [geometry(bbox=[2, 0, 1, 1])]}, "bbox"),
                ({"geometries": [geometry(bbox={"min_lng": 1})]}, "bbox"),
                ({"geometries": [geometry(binding=["g"])]}, "binding"),
                ({"link_scopes": [link("")]}, "geometry_id"),
                ({"link_scopes": [link(entity_ids=[" ", None])]}, "entity_ids"),
                ({"link_scopes": [link(entity_ids="e")]}, "entity_ids"),
            ]
        ),
    ],
)
async def test_a_bad_snapshot_is_400(node, body, message):
    status, said = await refusal(commit(node, **body))
    assert (status, message in said) == (400, True), said


@pytest.mark.parametrize(("verdict", "status"), [("approve", "approved"), ("reject", "rejected")])
async def test_submit_review_and_edit_again(node, verdict, status):
    assert await refusal(node.post(f"{S}/submit")) == (400, "Section has no head commit to submit")
    await node.post(f"{S}/lock")
    await commit(node, snapshot=snapshot(entities=[entity(), entity("r", "reference", name=None)]))
    submission = await data(node.post(f"{S}/submit"), 201)
    state = (await data(node.get(S)))["state"]
    assert (submission["status"], state["status"], state["locked_by"]) == (
        "pending",
        "submitted",
        None,
    )
    assert await refusal(commit(node)) == await refusal(node.post(f"{S}/submit")) == NOT_EDITABLE
    assert await data(node.get("/submissions?status=pending&include_snapshot=1")) == [submission]
    assert (await node.post(f"/submissions/{submission['id']}/{verdict}")).status == 403
    done = await data(review(node, submission, verdict, reviewed_by="rev", review_note="why"))
    assert (done["status"], done["reviewed_by"], done["review_note"]) == (status, "rev", "why")
    assert (await data(node.get(S)))["state"]["status"] == status
    assert len(await data(node.get("/entities"))) == (verdict == "approve")
    assert await refusal(review(node, submission, verdict)) == (409, "Submission is not pending")
    assert await refusal(review(node, {"id": "x"}, verdict)) == (404, "Submission not found")
    assert await refusal(node.post(f"{S}/submit")) == NOT_EDITABLE
    assert (await data(commit(node), 201))["state"]["status"] == "editing"
    assert [s["status"] for s in await data(node.get(f"{S}/submissions"))] == [status]
