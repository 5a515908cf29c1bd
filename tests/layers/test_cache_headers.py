import pytest

from satcached.jobs.running.demand import TRIES
from satcached.store.tiles import tile_rows
from tests.support.node import until
from tests.support.upstream import Reply

OBEY = {"cache_headers": "obey"}


def send(upstream, control, on_304=None, **others):
    def answer(request, connection):
        usual = upstream.usual(request)
        said = control if usual.status == 200 else on_304
        return usual._replace(
            headers=usual.headers | others | ({"Cache-Control": said} if said else {})
        )

    upstream.every = answer


async def look(node):
    """The tile's status and its clients' max-age, with no renewal."""
    headers = (await node.get("/tiles/0/0/0?fetch=false")).headers
    return headers["X-Tile-Status"], int(headers["Cache-Control"].partition("max-age=")[2])


def hit(seconds):
    return "hit", pytest.approx(seconds, abs=10)


async def renewed(node):
    assert (await node.tile(0, 0, 0)).headers["X-Tile-Status"] == "stale"

    async def is_fresh():
        return (await look(node))[0] == "hit"

    await until(is_fresh, 10)
    # A renewal that is asked for while the last one is ending would be taken for a double.
    await until(lambda: not node.services.layer.fetcher.in_flight)


@pytest.mark.parametrize(("on_304", "then_s"), [(None, 500), ("max-age=2000", 1900)])
async def test_headers_decide_after_a_restart_and_a_304(start, upstream, on_304, then_s):
    send(upstream, "max-age=500", on_304, Age="100")
    node = await start(upstream=OBEY)
    await node.tile(0, 0, 0)
    node.clock.advance(300)
    await node.restart()
    assert await look(node) == hit(100)
    node.clock.advance(101)
    assert await look(node) == ("stale", 0)
    await renewed(node)
    assert await look(node) == hit(then_s)
    assert ["If-None-Match" in request.headers for request in upstream.requests] == [False, True]


@pytest.mark.parametrize("control", ["no-cache", "max-age=0", "max-age=30"])
async def test_nothing_is_fetched_in_a_loop(start, upstream, control):
    send(upstream, control, Age="99999")
    node = await start(upstream=OBEY)
    await node.tile(0, 0, 0)
    for requests in (1, 2, 3):
        assert {(await node.tile(0, 0, 0)).headers["X-Tile-Status"] for _ in range(5)} == {"hit"}
        assert (await look(node), len(upstream.requests)) == (hit(60), requests)
        told = (await node.tile(0, 0, 0)).headers["Cache-Control"]
        assert int(told.removeprefix("private, max-age=")) <= 60
        node.clock.advance(61)
        await renewed(node)


async def test_a_long_lifetime_outlasts_max_age_only_when_obeyed(start, upstream):
    send(upstream, "max-age=90000")
    node = await start(upstream=OBEY | {"max_age": "1h"})
    await node.tile(0, 0, 0)
    node.clock.advance(7200)
    assert await look(node) == hit(3600)
    await node.restart(upstream={"cache_headers": "ignore"})
    assert await look(node) == ("stale", 60)


async def test_a_clock_that_is_set_back_does_not_lengthen_a_lifetime(start, upstream):
    send(upstream, "max-age=500")
    node = await start(upstream=OBEY)
    await node.tile(0, 0, 0)
    await node.services.store.db.write(tile_rows.clamp_times, node.clock.wall() - 86400)
    query = "SELECT round(expires_at - checked_at) FROM ledger JOIN tile_notes USING (key)"
    assert node.sql(query) == [(500,)]


@pytest.mark.parametrize(("peer_mode", "first"), [("obey", hit(200)), ("ignore", ("stale", 0))])
async def test_a_copy_from_a_peer_gets_no_new_life(start_member, upstream, peer_mode, first):
    send(upstream, "max-age=500")
    holder = await start_member(upstream={"cache_headers": peer_mode})
    await holder.get("/tiles/0/0/0")
    holder.clock.advance(300)
    node = await start_member(upstream=OBEY | {"peers": [holder.url]}, clock=holder.clock)
    await node.get("/tiles/0/0/0")
    assert (await look(node), len(upstream.requests)) == (first, 1)


async def test_no_store_is_served_and_never_written(start, upstream):
    send(upstream, "no-store")
    node = await start(upstream=OBEY)
    answer = await node.tile(0, 0, 0)
    assert (answer.body, answer.headers["Cache-Control"]) == (upstream.tile(0, 0, 0), "no-store")
    job_id = await node.submit(zoom=1)

    async def has_ended():
        node.clock.advance(5)
        return (await node.job(job_id))["finished_at"]

    await until(has_ended)
    job = await node.job(job_id)
    assert (job["status"], job["tiles_downloaded"]) == ("failed", 0)
    assert "no-store" in job["error"]
    assert node.sql("SELECT count(*) FROM tiles") == [(0,)]
    assert len(upstream.requests) <= 1 + 4 * TRIES
    assert "not on board" in (await node.layers())["default"]["warnings"][0]


async def test_ignored_no_store_is_a_warning(node, upstream):
    await node.tile(1, 0, 0)
    assert (await node.status())["layers"][0]["warnings"] == []
    upstream.every = Reply(200, upstream.tile(0, 0, 0), {"Cache-Control": "no-store"})
    await node.tile(0, 0, 0)
    status = await node.status()
    assert (status["problems"], await look(node)) == ([], hit(3600))
    assert "no-store" in status["layers"][0]["warnings"][0]
    assert node.sql("SELECT * FROM tile_notes") == []
