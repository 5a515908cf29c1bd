"""Named links: which one is taken, what may use it, and its account."""

import contextlib
import sqlite3
from datetime import UTC, datetime

import pytest

from satcached.base.errors import Invalid
from satcached.config import config_file
from satcached.links.choice import choose
from satcached.links.routes import NetworkRoute
from tests.support.node import until

DAY = 86400
WIFI, DISH = NetworkRoute("wlan0", "10.0.0.1", None), NetworkRoute("eth0", "192.168.100.1", None)
LINKS = {
    "harbour": {"interface": "wlan*"},
    "satellite": {"gateway": "192.168.100.1", "monthly_budget": "50MB", "min_priority": 80},
    "cell": {"interface": "wwan*", "metered": True, "monthly_budget": "2GB"},
    "spare": {},
}
BY_HAND = {"links.harbour": {}, "links.satellite": {"min_priority": 80}}


@pytest.mark.parametrize(
    ("routes", "expected"),
    [
        ([WIFI], ("harbour", "route")),
        ([DISH], ("satellite", "route")),
        ([DISH._replace(interface="wlan1")], ("harbour", "route")),
        ([NetworkRoute("eth1", None, None)], ("default", "route")),
        ([NetworkRoute("wwan0", None, True)], ("cell", "route")),
        ([NetworkRoute("wwan0", None, False)], ("default", "route")),
        ([NetworkRoute("wwan0", None, None)], ("cell", "strictest")),
        ([WIFI, DISH], ("satellite", "strictest")),
        ([], ("satellite", "strictest")),
    ],
)
def test_the_first_match_is_taken_and_in_doubt_the_strictest(routes, expected, tmp_path):
    config = config_file.parse({"links": LINKS}, tmp_path)
    assert choose({"default": config.link, **config.links}, routes)[:2] == expected


def test_in_doubt_misses_are_fetched_only_if_every_link_allows_it(tmp_path):
    config = config_file.parse({"links": LINKS, "link": {"live": False}}, tmp_path)
    links = {"default": config.link, **config.links}
    assert choose(links, []) == ("satellite", "strictest", False, True)
    assert choose(links, [WIFI, DISH]).live


@pytest.mark.parametrize(
    ("document", "said"),
    [
        ({"links": {"a": {"gateway": "router"}}}, "links.a.gateway` must be an IP address"),
        ({"links": {"a": {"rate": 0}}}, "links.a.rate` must be at least"),
        ({"links": {"a": {"billing_day": 32}}}, "links.a.billing_day"),
        ({"links": {"Default": {}}}, r"under \[link\]"),
        ({"links": {"rate": 5}}, "a table with a name"),
        ({"link": {"interface": "eth0"}}, r"under \[links.NAME\]"),
    ],
)
def test_a_wrong_link_is_named(document, said, tmp_path):
    with pytest.raises(Invalid, match=said):
        config_file.parse(document, tmp_path)


async def use(node, name):
    return (await node.patch("/api/v1/link", {"use": name})).json


async def named(node, name):
    return (await node.get(f"/api/v1/links/{name}")).json


async def reload(node, **tables):
    node.configure(**tables)
    await node.daemon.reload(config_file.load(node.config_path))


async def test_routine_jobs_wait_for_the_harbour_while_urgent_ones_go(start, upstream):
    node = await start(**BY_HAND)
    await use(node, "satellite")
    routine = await node.submit(zoom=3)
    assert (await node.prefetch(zoom=1, priority=80))["status"] == "completed"
    await node.restart()
    assert "priority 80 or more" in str(await node.job_when(routine, waiting_for="link"))
    assert len(upstream.asked) == 4
    spent = (await named(node, "satellite"))["days"][0]["jobs"]
    assert (await use(node, "harbour"))["chosen_by"] == "hand"
    assert (await node.finished(routine))["status"] == "completed"
    assert (await named(node, "satellite"))["days"][0]["jobs"] == spent > 0
    assert (await named(node, "harbour"))["used_today"] > 8 * spent
    assert (await named(node, "default"))["used_total"] == 0
    assert (await use(node, None))["name"] == "default"


async def test_a_waiting_job_goes_once_it_is_made_urgent(start):
    node = await start(link={"min_priority": 80})
    job_id = await node.submit(zoom=1)
    await node.job_when(job_id, waiting_for="link")
    await node.patch(f"/api/v1/jobs/{job_id}", {"priority": 90})
    assert (await node.finished(job_id))["status"] == "completed"


async def test_a_change_of_link_breaks_off_a_running_job(start, upstream):
    node = await start(**BY_HAND)
    await use(node, "harbour")
    upstream.hold()
    job_id = await node.submit(zoom=3)
    await until(lambda: upstream.asked)
    await use(node, "satellite")
    assert (await named(node, "harbour"))["requests_in_flight"] == 0
    upstream.release()
    job = await node.job_when(job_id, waiting_for="link")
    assert (job["tiles_downloaded"], (await node.link())["used_total"]) == (0, 0)
    await use(node, "harbour")
    assert (await node.finished(job_id))["status"] == "completed"


async def test_live_and_background_decide_about_misses_and_renewal(start, upstream):
    quiet = {"links.quiet": {"live": False, "background": False}}
    node = await start(upstream={"max_age": "1d"}, **quiet)
    await node.tile(5, 0, 0)
    await use(node, "quiet")
    node.clock.advance(2 * DAY)
    assert (await node.tile(5, 1, 0)).headers["X-Tile-Status"] == "not-live"
    assert (await node.tile(5, 0, 0)).headers["X-Tile-Status"] == "stale"
    await node.prefetch(zoom=0)
    node.clock.advance(5)
    await node.prefetch(zoom=1)
    assert upstream.asked.count((5, 0, 0)) == 1
    await use(node, None)
    await until(lambda: upstream.asked.count((5, 0, 0)) == 2)
    await until(lambda: not node.services.links.current.in_flight)
    today, before = (await named(node, "default"))["days"]
    assert (today["misses"], today["jobs"], before["renewal"]) == (0, 0, 0)
    assert min(today["renewal"], before["misses"]) > 0
    assert today["total"] == today["renewal"] + today["overhead"]
    assert today["date"] > before["date"]


@pytest.mark.parametrize(
    ("day", "now", "ends"),
    [
        (15, "2031-03-14", "2031-03-15"),
        (15, "2031-12-15", "2032-01-15"),
        (31, "2031-02-01", "2031-02-28"),
        (31, "2031-02-28", "2031-03-31"),
    ],
)
async def test_a_month_starts_on_the_billing_day(make_node, day, now, ends):
    node = make_node(link={"billing_day": day})
    wall = datetime.fromisoformat(now).replace(tzinfo=UTC).timestamp() + 60
    node.clock.set_wall(wall, synchronised=True)
    await node.start()
    await node.tile(5, 0, 0)
    await node.restart()
    link = await node.link()
    assert (link["month_ends_at"][:10], link["used_this_month"] > 0) == (ends, True)
    node.clock.advance(datetime.fromisoformat(link["month_ends_at"]).timestamp() - wall)
    assert (await node.link())["used_this_month"] == 0


async def test_another_billing_day_gives_no_new_allowance(node):
    await node.tile(5, 0, 0)
    await reload(node, link={"billing_day": 28})
    link = await node.link()
    assert (link["month_ends_at"][8:10], link["used_this_month"] > 0) == ("28", True)


@pytest.mark.parametrize("way", ["patch", "patch with the store locked", "reload"])
async def test_going_offline_ends_every_request_at_once(start, upstream, way):
    node = await start(**BY_HAND)
    await use(node, "harbour")
    upstream.hold()
    await node.submit(zoom=3)
    await until(lambda: upstream.asked)
    with contextlib.closing(sqlite3.connect(node.store_path)) as other:
        if "locked" in way:
            other.execute("BEGIN IMMEDIATE")
        if way == "reload":
            await reload(node, link={"offline": True})
        else:
            assert (await node.patch("/api/v1/link", {"offline": True})).status == 200
        await until(lambda: not node.services.links.current.in_flight)
        assert (await node.link())["state"] == "offline"
    await node.restart()
    assert (await use(node, "satellite"))["offline"]


async def test_each_link_keeps_its_own_changes(start):
    node = await start(**BY_HAND)
    await node.patch("/api/v1/links/satellite", {"rate": "1kB/s", "offline": True})
    await node.restart()
    links = (await node.get("/api/v1/links")).json["links"]
    assert [(each["name"], each["rate"], each["state"]) for each in links] == [
        ("default", None, "up"),
        ("harbour", None, "not-in-use"),
        ("satellite", 1000, "offline"),
    ]
    assert (await node.patch("/api/v1/link", {"use": "moon"})).status == 400
    assert (await node.patch("/api/v1/links/moon", {})).status == 404


async def test_a_job_outlives_the_removal_of_its_link(start, upstream):
    node = await start(**{"links.spent": {"daily_budget": 0}})
    await use(node, "spent")
    job_id = await node.submit(zoom=1)
    await node.job_when(job_id, waiting_for="budget")
    await reload(node, **{"links.spent": None})
    assert (await node.finished(job_id))["status"] == "completed"


async def test_the_usage_of_release_1_becomes_the_default_links(node):
    ends_at = datetime.fromisoformat((await node.link())["day_ends_at"]).timestamp()
    await node.stop()
    period = f'{{"used":700,"ends_at":{ends_at}}}'
    saved = f'{{"day":{period},"month":{period},"total":900}}'
    node.sql("INSERT OR REPLACE INTO satcached VALUES ('link.usage', ?)", saved)
    await node.start()
    await node.post("/api/v1/link/usage", {"bytes": 50})
    link = await named(node, "default")
    [today] = link["days"]
    assert (link["used_total"], today["total"], today["overhead"]) == (950, 750, 50)
