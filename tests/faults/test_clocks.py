"""A clock that starts in 1970, and jumps."""

import ssl
from datetime import UTC, datetime

import pytest
import trustme

from satcached.base import logs
from tests.support.clock import NOON, FakeClock
from tests.support.node import until

DAY, YEAR = 86400, 365 * 86400


async def jump(node, wall, **how):
    node.clock.set_wall(wall, **how)
    await node.services.store.housekeeping.tick()


@pytest.mark.parametrize("first_wall", [5, NOON])
async def test_jumps_expire_nothing_and_give_no_budget(start, upstream, first_wall):
    node = await start(clock=FakeClock(first_wall), link={"daily_budget": "20kB"})
    await node.job_when(await node.submit(zoom=(0, 3)), waiting_for="budget")
    await until(lambda: node.sql("SELECT count(*) FROM tiles") == [(len(upstream.asked),)])
    spent = upstream.wire_bytes

    async def assert_unmoved():
        assert (await node.link())["state"] == "budget"
        assert (await node.tile(0, 0, 0)).headers["X-Tile-Status"] == "hit"
        assert upstream.wire_bytes == spent

    for wall in (NOON, NOON + 5 * YEAR, NOON - YEAR, 5):
        await jump(node, wall)
        await assert_unmoved()
    await node.restart()
    await assert_unmoved()
    node.clock.advance(DAY)  # with the clock still in 1970
    await until(lambda: upstream.wire_bytes > spent)


async def test_a_synchronised_step_after_a_boot_with_a_restored_clock_begins_the_new_day(start):
    node = await start(link={"daily_budget": "30kB"})
    job_id = await node.submit()
    await node.job_when(job_id, waiting_for="budget")
    await node.restart()  # the clock shows the time of the last stop
    await jump(node, NOON + 3 * DAY)
    before = await node.link()
    assert before["state"] == "budget"
    await jump(node, NOON + 3 * DAY, synchronised=True)
    assert (await node.finished(job_id))["status"] == "completed"
    after = await node.link()
    assert after["used_this_month"] == before["used_this_month"] + after["used_today"]


async def test_a_synchronised_step_back_gives_no_budget_and_tiles_still_age(start):
    node = await start(clock=FakeClock(NOON + YEAR))
    await node.prefetch(zoom=0)
    spent = (await node.link())["used_today"]
    await jump(node, NOON, synchronised=True)
    assert node.services.node.time.now() == pytest.approx(NOON, abs=60)
    assert (await node.link())["used_today"] == spent > 0
    node.clock.advance(31 * DAY)
    assert (await node.tile(0, 0, 0)).headers["X-Tile-Status"] == "stale"


@pytest.mark.parametrize("restarts", [False, True])
async def test_a_start_400_days_ahead_gives_no_budget_that_lasts(start, upstream, restarts):
    upstream.tile_size = 10_000
    node = await start(link={"monthly_budget": "100kB"})
    await node.job_when(await node.submit(zoom=2), waiting_for="budget")
    await node.restart(link={"live_reserve": "100%"})  # only misses go on
    await node.stop()
    node.clock.set_wall(NOON + 400 * DAY)
    await node.start()
    for x in range(2):
        assert (await node.tile(9, x, 0)).status == 200
        node.clock.advance(DAY)
    if restarts:
        await node.stop()
        node.clock.set_wall(NOON + 3 * DAY)
        await node.start()
    await jump(node, NOON + 3 * DAY, synchronised=True)
    await node.restart()
    link = (await node.get("/api/v1/links/default")).json
    assert (link["state"], link["used_this_month"]) == ("budget", link["used_total"])
    dates = [day["date"] for day in link["days"]]
    assert (min(dates), max(dates), len(set(dates))) == ("2026-01-15", "2026-01-18", len(dates))
    node.clock.advance(31 * DAY)
    assert (await node.tile(9, 0, 0)).headers["X-Tile-Status"] == "stale"


async def test_a_corrected_date_brings_back_what_was_spent_today(start):
    node = await start(link={"daily_budget": "10MB"})
    await node.tile(9, 0, 0)
    await node.stop()
    node.clock.set_wall(NOON + 400 * DAY)
    await node.start()
    await node.tile(9, 1, 0)
    await jump(node, NOON + 600, synchronised=True)
    link = (await node.get("/api/v1/links/default")).json
    assert [day["total"] for day in link["days"]] == [link["used_today"]] == [link["used_total"]]


async def test_time_switched_off_counts_and_a_lasting_correction_wins(node):
    await node.tile(0, 0, 0)
    await node.stop()
    node.clock.set_wall(NOON + 40 * DAY)
    await node.restart(link={"offline": True})
    assert (await node.tile(0, 0, 0)).headers["X-Tile-Status"] == "stale"
    await jump(node, NOON)
    node.clock.advance(DAY + 1)
    await node.services.store.housekeeping.tick()
    assert (await node.tile(0, 0, 0)).headers["X-Tile-Status"] == "hit"


async def test_a_certificate_from_the_future_is_retried_never_trusted(start, upstream, tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")

    def present(**validity):
        upstream.tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        authority.issue_cert("127.0.0.1", **validity).configure_cert(upstream.tls)

    present(not_before=datetime(2999, 1, 1, tzinfo=UTC))
    node = await start(upstream={"ca_file": str(tmp_path / "ca.pem")})
    job_id = await node.submit()
    assert "not yet valid" in (await node.job_when(job_id, waiting_for="link"))["waiting_reason"]
    assert upstream.asked == []
    present()
    assert (await node.finished(job_id))["tiles_downloaded"] == 21
    assert (await node.link())["used_total"] > upstream.wire_bytes + 5000  # the handshake


def test_a_week_of_flapping_logs_little(monkeypatch):
    clock, guard, lines = FakeClock(frozen=True), logs.LogRateLimiter(), []
    monkeypatch.setattr(logs, "time", clock)
    for _ in range(7 * DAY // 10):
        clock.advance(10)
        try:
            lines.append(guard(None, "info", {"event": "upstream is back"}))
        except logs.structlog.DropEvent:
            continue
    assert len(lines) <= 7 * 24 * logs.BURST
    assert lines[logs.BURST]["suppressed"] > 0


async def test_tiles_stamped_by_a_clock_in_the_future_still_grow_stale(start):
    node = await start(clock=FakeClock(NOON + 5 * YEAR))
    await node.prefetch(zoom=0)
    await jump(node, NOON)
    node.clock.advance(DAY + 1)
    await node.services.store.housekeeping.tick()
    node.clock.advance(31 * DAY)
    assert (await node.tile(0, 0, 0)).headers["X-Tile-Status"] == "stale"
