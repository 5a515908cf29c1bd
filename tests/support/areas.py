"""Drafting and reviewing areas through the API."""

ON = {"enable": ["areas"]}
WORLD = "/geometries?minLng=-180&minLat=-90&maxLng=180&maxLat=90"


def box(west, south, east, north):
    ring = [[west, south], [east, south], [east, north], [west, north], [west, south]]
    return {"type": "Polygon", "coordinates": [ring]}


def entity(key="e", operation="create", **fields):
    return {"id": key, "operation": operation, "name": f"Name {key}"} | fields


def geometry(key="g", operation="create", **fields):
    return {"id": key, "operation": operation, "draw_geometry": box(1, 1, 2, 2)} | fields


def link(key="g", entity_ids=("e",), **fields):
    return {"geometry_id": key, "entity_ids": entity_ids} | fields


def snapshot(**parts):
    return {"schema_version": 1, "section": {"id": "s", "title": "T"}} | parts


async def data(pending, status=200):
    answer = await pending
    assert (answer.status, answer.json["status"]) == (status, "success"), answer.text
    return answer.json["data"]


async def refusal(pending):
    answer = await pending
    assert (answer.json["data"], answer.json["errors"]) == (None, [answer.json["message"]])
    return answer.status, answer.json["message"]


async def submitted(node, **parts):
    path = "/sections/" + (await data(node.post("/sections", {"title": "T"}), 201))["id"]
    await data(node.post(f"{path}/commits", {"snapshot": snapshot(**parts)}), 201)
    return await data(node.post(f"{path}/submit"), 201)


def review(node, submission, verdict="approve", **body):
    token = node.token(permissions=["review"])
    return node.post(f"/submissions/{submission['id']}/{verdict}", body, token=token)


async def publish(node, **parts):
    return await data(review(node, await submitted(node, **parts)))


async def properties(node, query=""):
    return [feature["properties"] for feature in (await data(node.get(WORLD + query)))["features"]]
