"""Named links as a person sees them: the commands, the estimate and the metrics."""

import json

import pytest
from prometheus_client.parser import text_string_to_metric_families

from satcached.cli.commands.link import _show_days
from satcached.cli.support.display import money
from satcached.config.units import format_size
from satcached.links.routes import NetworkRoute, RouteWatcher
from tests.support.node import WORLD
from tests.support.release import Release

LINKS = {
    "harbour": {"interface": "wlan*"},
    "satellite": {
        "gateway": "192.0.2.1",
        "monthly_budget": "50MB",
        "price_per_mb": 4.5,
        "min_priority": 80,
    },
}
AREA = ("--bbox", "-180,-85,180,85", "--zoom", "0-2")


def rows(text):
    return [" ".join(line.split()) for line in text.splitlines()]


async def link_series(node):
    families = text_string_to_metric_families((await node.get("/metrics")).text)
    return {
        (sample.name.removeprefix("satcached_link_"), *sample.labels.values()): sample.value
        for family in families
        for sample in family.samples
        if sample.name.startswith("satcached_link_")
    }


@pytest.fixture
async def at_sea(start):
    node = await start(links=LINKS)
    assert (await node.patch("/api/v1/link", {"use": "satellite"})).status == 200
    return node


async def test_choose_a_link_and_see_where_its_bytes_went(start):
    node = await start(links=LINKS)
    said = await node.command("link", "--use", "satellite")
    assert rows(said.stdout)[0].startswith("In use satellite: chosen by hand"), said
    await node.prefetch(zoom=1, priority=80)
    await node.tile(5, 1, 1)
    await node.post("/api/v1/link/usage", {"bytes": 2_000_000})
    (day,) = (await node.get("/api/v1/links/satellite")).json["days"]
    assert 0 < day["misses"] < day["jobs"] < 2_000_000 <= day["overhead"]
    sizes = [format_size(day[use]) for use in ("jobs", "misses", "renewal", "overhead", "total")]
    shown = rows((await node.command("link", "--auto")).stdout)
    assert f"{day['date']} satellite {' '.join(sizes)} {day['total'] * 4.5e-6:.2f}" in shown
    assert "harbour no limit 0 B 0 B" in shown
    assert (await node.link())["chosen_by"] != "hand"


async def test_limits_go_to_the_named_link_and_a_wrong_name_changes_nothing(at_sea):
    said = await at_sea.command("link", "harbour", "--rate", "1kB/s", "--use", "satelite")
    assert (said.returncode, "The links are: " in said.stderr) == (1, True)
    await at_sea.command("link", "harbour", "--daily-budget", "1MB")
    link = json.loads((await at_sea.command("link", "--rate", "2kB/s", "--json")).stdout)
    assert (link["name"], link["rate"]) == ("satellite", 2000)
    assert {each["name"]: (each["rate"], each["daily_budget"]) for each in link["links"]} == {
        "default": (None, None),
        "harbour": (None, 1_000_000),
        "satellite": (2000, None),
    }


async def test_a_job_is_priced_and_says_why_it_waits(at_sea, upstream):
    async def estimate(priority):
        job = {"bbox": WORLD, "min_zoom": 0, "max_zoom": 2, "priority": priority}
        return (await at_sea.post("/api/v1/jobs/estimate", job)).json

    urgent, routine = await estimate(80), await estimate(79)
    assert (urgent["link"], urgent["cost"]) == (
        "satellite",
        pytest.approx(urgent["bytes"] * 4.5e-6),
    )
    (warning,) = set(routine["warnings"]) - set(urgent["warnings"])
    assert "satellite takes only jobs of priority 80 or more" in warning
    said = await at_sea.command("prefetch", *AREA, "--timeout", "1s")
    assert f"Cost {urgent['cost']:.2f} on link satellite" in rows(said.stdout)
    (job,) = (await at_sea.get("/api/v1/jobs")).json["jobs"]
    assert f"waiting for link: {job['waiting_reason']}" in said.stderr
    assert job["waiting_reason"] in (await at_sea.command("jobs")).stdout
    assert (said.returncode, upstream.asked) == (1, [])
    await at_sea.patch("/api/v1/link", {"use": "harbour"})
    await at_sea.finished(job["id"])
    assert (await estimate(50))["cost"] is None
    await at_sea.patch("/api/v1/link", {"use": "satellite"})
    on_board = await estimate(50)
    assert (on_board["cost"], on_board["warnings"]) == (0, urgent["warnings"])


async def test_a_link_cannot_go_online_while_the_node_is_offline(at_sea):
    await at_sea.patch("/api/v1/link", {"offline": True})
    assert "whole node is offline" in (await at_sea.command("link", "harbour", "--online")).stderr


async def test_a_layer_on_another_link_is_priced_there(start, monkeypatch):
    def lookup(_, address):
        is_far = address == "127.0.0.2"
        return [
            NetworkRoute("eth0", "192.0.2.1", None) if is_far else NetworkRoute("wlan0", None, None)
        ]

    monkeypatch.setattr(RouteWatcher, "lookup", lookup)
    node = await start(links=LINKS, layers={"chart": {"url": "http://127.0.0.2/{z}/{x}/{y}.png"}})
    job = {"bbox": WORLD, "min_zoom": 0, "max_zoom": 2, "layers": ["default", "chart"]}
    both = (await node.post("/api/v1/jobs/estimate", job)).json
    chart = (await node.post("/api/v1/jobs/estimate", job | {"layers": ["chart"]})).json
    assert (both["link"], chart["link"]) == ("harbour", "satellite")
    assert both["cost"] == chart["cost"] == pytest.approx(chart["bytes"] * 4.5e-6)
    assert "Layer chart is on link satellite" in " ".join(both["warnings"])
    assert "priority 80 or more" in both["warnings"][-1]


async def test_each_link_has_its_own_series(at_sea):
    await at_sea.post("/api/v1/link/usage", {"bytes": 700})
    await at_sea.patch("/api/v1/link", {"use": "harbour"})
    await at_sea.post("/api/v1/link/usage", {"bytes": 30})
    expected = {
        ("bytes_total", "satellite"): 700,
        ("bytes_total", "harbour"): 30,
        ("day_purpose_bytes", "satellite", "overhead"): 700,
        ("monthly_budget_bytes", "satellite"): 50e6,
        ("in_use", "satellite"): 0,
        ("in_use", "harbour"): 1,
        ("up",): 1,
    }
    series = await link_series(at_sea)
    assert expected.items() <= series.items()
    assert ("bytes_total",) not in series  # a sum would count the bytes twice
    at_sea.clock.advance(86400)
    assert (await link_series(at_sea))["day_purpose_bytes", "satellite", "overhead"] == 0


async def test_the_command_and_the_series_of_release_1_0_0(make_node, start):
    limits = {"rate": "1MB/s", "daily_budget": "2MB", "monthly_budget": "3MB"}
    old, new = await make_node(Release, link=limits).start(), await start(link=limits)
    before, now = await link_series(old), await link_series(new)
    assert len(before) == 7
    assert before == {key: value for key, value in now.items() if len(key) == 1}
    assert now["in_use", "default"] == 1
    there = ("--url", old.url, "--token", old.token())
    said = await new.command("link", *there, "--daily-budget", "5MB")
    assert "Today 0 B of 5 MB" in rows(said.stdout), said
    assert "too old" in (await new.command("link", *there, "--use", "harbour")).stderr


def test_bytes_from_before_an_upgrade_are_shown_as_not_split(capsys):
    day = {"date": "2026-01-02", "total": 900, "jobs": 1, "misses": 2, "renewal": 3, "overhead": 4}
    _show_days([{"name": "default", "price_per_mb": None, "days": [day]}], 7)
    assert rows(capsys.readouterr().out)[1:] == [
        "Day (UTC) Link Jobs Misses Renewal Overhead Not split Total",
        "2026-01-02 default 1 B 2 B 3 B 4 B 890 B 900 B",
    ]


def test_a_small_cost_is_not_shown_as_free():
    assert [money(n) for n in (0, 0.004, 1234.5)] == ["0.00", "under 0.01", "1,234.50"]
