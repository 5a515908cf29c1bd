"""Estimates and times count the jobs that go first."""

import pytest

from satcached.jobs.planning import backlog

JOBS = "/api/v1/jobs"
NORTH, SOUTH = [-180, 1, 180, 85], [-180, -85, 180, -1]
NORTH_WEST = [-180, 1, -1, 85]
HALF = 32 * 15_500  # the guess for either half of zoom 3
BUDGET = {"daily_budget": "710kB", "live_reserve": "0%", "rate": "100kB/s"}


@pytest.fixture(autouse=True)
def _nothing_arrives(upstream):
    upstream.hold()
    yield
    upstream.release()


async def estimate(node, bbox, **fields):
    body = {"bbox": bbox, "min_zoom": 3, "max_zoom": 3} | fields
    return (await node.post(f"{JOBS}/estimate", body)).json


async def test_the_budget_is_what_earlier_jobs_leave(start):
    node = await start(link=BUDGET)
    assert (await estimate(node, SOUTH))["fits_budget"]
    first = await node.submit(3, bbox=NORTH)
    late = await estimate(node, SOUTH)
    assert (late["queued_bytes"], late["fits_budget"]) == (HALF, False)
    assert late["would_wait_for"] == "budget"
    assert late["eta_s"] == pytest.approx(12 * 3600, abs=60)  # it is noon
    assert late["budget_available_bytes"] == pytest.approx(710_000 - HALF, abs=20_000)
    said = await node.command("prefetch", "--bbox=-180,-85,180,-1", "--zoom", "3", "--dry-run")
    assert "496 kB for other jobs" in said.stdout
    assert "it would wait for budget" in said.stdout
    urgent = await estimate(node, SOUTH, priority=51)
    assert (urgent["queued_bytes"], urgent["fits_budget"], urgent["eta_s"]) == (0, True, 5.0)
    second = await node.submit(3, bbox=SOUTH)
    assert (await node.job(first))["eta_s"] > 0
    assert (await node.job_when(second, waiting_for="turn"))["eta_s"] is None
    await node.patch(f"{JOBS}/{first}", {"paused": True})
    assert (await node.job(second))["eta_s"] > 0


async def test_shared_tiles_count_once_and_the_time_has_the_queue(start, monkeypatch):
    node = await start(link={"rate": "100kB/s"})
    for _ in range(2):
        await node.submit(3, bbox=NORTH)
    assert (await estimate(node, NORTH))["queued_bytes"] == 0
    assert (await estimate(node, NORTH_WEST))["queued_bytes"] == HALF / 2
    assert (await estimate(node, SOUTH))["eta_s"] == 9.9
    monkeypatch.setattr(backlog, "MAX_COLUMNS_COMPARED", 10)
    assert (await estimate(node, SOUTH))["queued_bytes"] == 2 * HALF


@pytest.mark.parametrize("pinned", [True, False])
async def test_the_disk_is_what_earlier_pinned_jobs_leave(start, pinned):
    node = await start(store={"max_size": "900kB"}, link={"rate": "100kB/s"})
    await node.submit(3, bbox=NORTH, pinned=pinned)
    found = await estimate(node, SOUTH)
    assert (found["fits_disk"], found["eta_s"] is None) == (not pinned, pinned)


async def test_a_job_that_will_fill_the_store_has_no_time(start, upstream):
    upstream.release()
    upstream.tile_size = 20_000
    node = await start(store={"max_size": "1MB"}, link={"rate": "10MB/s"})
    await node.prefetch(3, bbox=NORTH)
    upstream.hold()
    job = await node.job_when(await node.submit(3, bbox=SOUTH), status="processing")
    assert (job["waiting_for"], job["eta_s"]) == (None, None)


async def test_another_layers_job_uses_the_same_budget(start, upstream):
    node = await start(link=BUDGET, **{"layers.chart": {"url": upstream.url}})
    await node.submit(3, bbox=NORTH, layers=["chart"])
    assert not (await estimate(node, NORTH))["fits_budget"]


@pytest.mark.parametrize(("budget", "days"), [("200kB", 1.5), ("0", None)])
async def test_the_time_has_each_day_that_the_budget_needs(start, budget, days):
    found = await estimate(await start(link=BUDGET | {"daily_budget": budget}), NORTH)
    assert found["eta_s"] == (days and pytest.approx(days * 86400, abs=60))


@pytest.mark.parametrize("rule", [{"offline": True}, {"min_priority": 80}])
async def test_a_link_that_would_not_take_the_job_gives_no_time(start, rule):
    found = await estimate(await start(link={"rate": "100kB/s"} | rule), NORTH)
    assert (found["eta_s"], found["would_wait_for"]) == (None, "link")
