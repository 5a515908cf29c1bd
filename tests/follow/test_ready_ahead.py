"""Where the count of the way ahead must stop."""

import pytest

from tests.follow.test_follow import FOLLOW, at, line, report


async def test_it_does_not_jump_the_gap_between_two_lines_of_a_route(start):
    node = await start(follow=FOLLOW | {"zooms": [13, 13]})
    await node.prefetch(13, bbox=[*at(-2000, -2000), *at(12_000, 2000)])  # also the gap
    lines = [line((0, 0), (3000, 0))["coordinates"], line((6000, 0), (9000, 0))["coordinates"]]
    route = {"type": "MultiLineString", "coordinates": lines}
    await node.ask("PUT", "/api/v1/follow/route", {"geometry": route})
    await report(node, at(1000), 90, 20)
    status = (await node.get("/api/v1/follow")).json
    assert (status["state"], status["ends_at"]) == ("route", "not-counted")
    assert status["ready_ahead_m"] == pytest.approx(2000, abs=20)
