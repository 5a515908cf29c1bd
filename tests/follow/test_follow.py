"""Following, through a daemon that is told its position over HTTP. mercantile is the oracle."""

import math
import random

import mercantile
import pytest
from shapely.geometry import LineString, box

from satcached.follow.demand import TRIES
from satcached.follow.follower import REPLAN_S
from satcached.follow.route import SavedRoute
from satcached.geo.tile import METRES_PER_DEGREE, LonLat
from tests.support.node import until
from tests.support.upstream import Reply

FOLLOW = {"zooms": [13, 15], "ahead": "5min", "radius": "300m"}
LON, LAT = 30.0, 0.01  # near the equator, where a degree is as long both ways


def at(east_m, north_m=0.0, lon=LON):
    return math.remainder(lon + east_m / METRES_PER_DEGREE, 360), LAT + north_m / METRES_PER_DEGREE


def tile_at(position, z):
    return (z, *mercantile.tile(*position, z)[:2])


def line(*points):
    return {"type": "LineString", "coordinates": [at(*point) for point in points]}


def corridor(points, z, radius_m=300):
    shape = LineString([at(*point) for point in points]).buffer(radius_m / METRES_PER_DEGREE)
    near = mercantile.tiles(*shape.bounds, z)
    return {(z, t.x, t.y) for t in near if shape.intersects(box(*mercantile.bounds(t)))}


async def report(node, position, course=None, speed=None):
    body = {"lon": position[0], "lat": position[1], "course_deg": course, "speed_mps": speed}
    return (await node.post("/api/v1/position", body)).json["accepted"]


async def settled(node):
    """The status, once a plan that is newer than this call has been carried out."""
    follower = node.services.follower
    plans = follower.plans
    follower.plan_soon()
    await until(lambda: follower.plans > plans)
    await until(
        lambda: all(
            (not each.tiles_left or each.obstacle) and not each.layer.fetcher.in_flight
            for each in follower.demands
        )
    )
    return (await node.get("/api/v1/follow")).json


@pytest.mark.parametrize("lon", [LON, 179.98])
async def test_the_way_ahead_is_served_with_no_link(start, upstream, lon):
    node = await start(follow=FOLLOW)
    await report(node, at(0, lon=lon), 90, 20)
    status = await settled(node)
    assert (status["state"], status["ends_at"]) == ("course", "missing")
    assert 6000 <= status["ready_ahead_m"] < 9000
    assert status["ready_ahead_s"] == status["ready_ahead_m"] // 20
    await node.patch("/api/v1/link", {"offline": True})
    for east_m in range(0, status["ready_ahead_m"], 200):
        assert (await node.tile(*tile_at(at(east_m, 290, lon), 15))).status == 200
    assert (await node.tile(*tile_at(at(-2000, lon=lon), 15))).status == 404
    assert len(upstream.asked) == len(set(upstream.asked))


async def test_a_route_costs_little_more_than_its_corridor_and_outlasts_a_restart(start, upstream):
    node, points = await start(follow=FOLLOW), [(0, 0), (15_000, 0), (15_000, 12_000)]
    await node.ask("PUT", "/api/v1/follow/route", {"geometry": line(*points)})
    await node.restart()
    await report(node, at(5000), 90, 20)
    status = await settled(node)
    finest = {tile for tile in upstream.asked if tile[0] == 15}
    needed = corridor([(5000, 0), *points[1:]], 15)
    assert needed <= finest
    assert len(finest) <= 1.15 * len(needed)
    assert (status["state"], status["ends_at"]) == ("route", "route-end")
    assert status["ready_ahead_m"] == pytest.approx(22_000, abs=20)
    assert corridor([(5000, 0), (0, 0)], 13) <= set(upstream.asked)


@pytest.mark.parametrize(("position", "course"), [((3000, 2000), 90), ((3000, 0), 270)])
async def test_off_the_route_or_back_along_it_the_fan_takes_over(start, position, course):
    node = await start(follow=FOLLOW)
    await node.ask("PUT", "/api/v1/follow/route", {"geometry": line((0, 0), (9000, 0))})
    await report(node, at(4000), 90, 20)
    await settled(node)
    node.clock.advance(10)
    await report(node, at(*position), course, 20)
    status = await settled(node)
    assert (status["state"], status["route"]["on_route"]) == ("course", False)
    assert status["ready_ahead_m"] >= 6000


async def test_the_next_line_of_a_survey_is_not_taken_for_this_one(start):
    node = await start(follow=FOLLOW)
    survey = [(x, 60 * n) for n in range(6) for x in ((0, 2000), (2000, 0))[n % 2]]
    await node.ask("PUT", "/api/v1/follow/route", {"geometry": line(*survey)})
    for east_m in (0, 500, 1000):
        node.clock.advance(5)
        await report(node, at(east_m, 70), 90, 20)  # blown beyond the second line
        left_m = (await node.get("/api/v1/follow")).json["route"]["left_m"]
        assert left_m == pytest.approx(12_300 - east_m, abs=130)


async def test_the_way_to_a_stated_home_is_kept_at_every_zoom(start, upstream):
    node, (lon, lat) = await start(follow=FOLLOW), at(0, 6000)
    route = {"geometry": line((0, 0), (9000, 0)), "home": {"lon": lon, "lat": lat}}
    await node.ask("PUT", "/api/v1/follow/route", route)
    await report(node, at(2000), 90, 20)
    await settled(node)
    assert corridor([(2000, 0), (0, 6000), (9000, 0)], 15) <= set(upstream.asked)


@pytest.mark.parametrize("is_stated", [True, False])
async def test_the_line_home_is_kept_off_the_route(start, upstream, is_stated):
    node, (lon, lat) = await start(follow=FOLLOW), at(0)
    home = {"lon": lon, "lat": lat} if is_stated else None
    await node.ask(
        "PUT", "/api/v1/follow/route", {"geometry": line((0, 0), (0, 900)), "home": home}
    )
    await report(node, at(20_000), 90, 20)
    assert (await settled(node))["state"] == "course"
    assert corridor([(20_000, 0), (0, 0)], 15 if is_stated else 13) <= set(upstream.asked)


async def test_a_given_home_does_not_hide_the_autopilots(start, upstream):
    node, (lon, lat) = await start(follow=FOLLOW), at(0, 6000)
    route = {"geometry": line((0, 0), (900, 0)), "home": {"lon": lon, "lat": lat}}
    await node.ask("PUT", "/api/v1/follow/route", route)
    node.services.follower.take_home(LonLat(*at(0, -6000)))
    await report(node, at(0), 90, 20)
    await settled(node)
    assert corridor([(0, 6000), (0, -6000)], 15) <= set(upstream.asked)


async def test_no_fix_a_jump_and_a_stale_fix_fetch_nothing(start, upstream):
    node = await start(follow=FOLLOW)
    assert not await report(node, (0, 0), 90, 20)
    assert (await node.get("/api/v1/follow")).json["state"] == "no-fix"
    await report(node, at(0))
    await settled(node)
    before = list(upstream.asked)
    assert not await report(node, at(50_000), 90, 20)
    node.clock.advance(1)
    assert (await settled(node))["jumps_ignored"] == 1
    node.clock.advance(60)
    status = (await node.get("/api/v1/follow")).json
    assert (status["state"], status["ready_ahead_m"], upstream.asked) == ("stale", None, before)


async def test_a_parked_vehicle_fetches_and_writes_nothing_more(start, upstream):
    node, chance = await start(follow=FOLLOW), random.Random(1)
    await report(node, at(0))
    await settled(node)
    await node.services.db.write_deferred()
    before = list(upstream.asked), node.services.db.wal_size()
    for n in range(200):
        node.clock.advance(1)
        jitter = at(chance.gauss(0, 8), chance.gauss(0, 8))
        await report(node, jitter, chance.uniform(0, 360), chance.uniform(0, 1.2))
        if n % 50 == 0:
            assert (await settled(node))["state"] == "parked"
    assert (upstream.asked, node.services.db.wal_size()) == before


async def test_a_course_is_derived_from_the_fixes(start):
    node = await start(follow=FOLLOW)
    for n in range(20):
        node.clock.advance(5)
        await report(node, at(0, -50 * n))
    status = await settled(node)
    assert (status["course_deg"], status["speed_mps"]) == pytest.approx((180, 10), abs=1)
    assert status["ready_ahead_m"] >= 2700


async def test_with_too_little_budget_it_keeps_the_distance_and_its_share(start, upstream):
    upstream.tile_size = 16_000
    node = await start(follow=FOLLOW | {"zooms": [13, 17]}, link={"daily_budget": "2MB"})
    await report(node, at(0), 90, 20)
    [layer] = (await settled(node))["layers"]
    ready = {zoom["zoom"]: zoom["ready_ahead_m"] for zoom in layer["zooms"]}
    assert (ready[15] >= 6000, ready[17]) == (True, 0)
    node.clock.advance(14)
    await report(node, at(4000), 0, 900)
    await settled(node)
    [today] = (await node.get("/api/v1/links/default")).json["days"]
    assert 800_000 < today["follow"] == today["total"] - today["overhead"] < 1_020_000
    assert (await node.prefetch(zoom=1))["status"] == "completed"


async def test_it_keeps_to_its_share_of_the_month_on_a_later_day(start, upstream):
    upstream.tile_size = 16_000
    node = await start(follow=FOLLOW, link={"monthly_budget": "600kB"})
    node.clock.advance(node.services.links.current.budget.usage.month.ends_at - node.clock.wall())
    for day in range(2):
        node.clock.advance(86400)
        await report(node, at(50_000 * day), 90, 20)
        await settled(node)
    days = (await node.get("/api/v1/links/default")).json["days"]
    assert 200_000 < sum(day["follow"] for day in days) < 320_000
    assert (await node.prefetch(zoom=1))["status"] == "completed"


async def test_it_obeys_the_links_rules(start, upstream):
    node = await start(follow=FOLLOW, link={"min_priority": 80})
    await report(node, at(0), 90, 20)
    status = await settled(node)
    assert (status["layers"][0]["waiting_for"], status["ready_ahead_m"]) == ("link", 0)
    assert (await node.prefetch(zoom=0, priority=80))["status"] == "completed"
    assert upstream.asked == [(0, 0, 0)]


async def test_tiles_ahead_outlast_a_flood_of_others_and_those_behind_do_not(start, upstream):
    upstream.tile_size = 16_000
    node = await start(follow=FOLLOW, store={"max_size": "2500kB"}, server={"idle_timeout": "1h"})
    await report(node, at(0), 90, 20)
    await settled(node)
    node.clock.advance(200)
    await report(node, at(40_000), 90, 20)
    ready_m = (await settled(node))["ready_ahead_m"]
    for y in range(160):
        assert (await node.tile(9, 0, y)).status == 200
    assert (await node.get("/api/v1/follow")).json["ready_ahead_m"] == ready_m >= 6000
    assert len(upstream.asked) == len(set(upstream.asked))
    assert (await node.tile(*tile_at(at(0), 15), params={"fetch": "false"})).status == 404


@pytest.mark.parametrize(("status", "end", "asked"), [(404, "absent", 1), (500, "missing", TRIES)])
async def test_a_tile_that_cannot_be_had_ends_the_ready_way(start, upstream, status, end, asked):
    node = await start(follow=FOLLOW)
    z, x, y = tile_at(at(3000), 15)
    upstream.answers[z, x, y] = Reply(status)
    for _ in range(TRIES + 2):
        node.clock.advance(3 * REPLAN_S)
        await report(node, at(0), 90, 20)
        found = await settled(node)
    edge_m = (mercantile.bounds(x, y, z).west - LON) * METRES_PER_DEGREE - 300
    assert edge_m - 320 < found["ready_ahead_m"] <= edge_m
    assert (found["ends_at"], upstream.asked.count((z, x, y))) == (end, asked)


async def test_a_job_along_the_route_is_fetched_from_the_vehicle_onward(start, upstream):
    node = await start(follow=FOLLOW | {"zooms": [0, 0]}, link={"max_connections": 1})
    await report(node, at(20_000), 90, 20)
    await settled(node)
    job = await node.prefetch((14, 15), geometry=line((0, 0), (30_000, 0)), buffer_m=100)
    assert (job["status"], len(upstream.asked)) == ("completed", 1 + job["tiles_total"])
    order = [upstream.asked.index(tile_at(at(m), z)) for m, z in ((30_000, 15), (0, 14), (0, 15))]
    assert order == sorted(order)


async def test_every_line_and_the_home_of_a_route_outlast_a_restart(start):
    node, (lon, lat) = await start(follow=FOLLOW), at(0, 6000)
    lines = [[at(0), at(900), at(900, 700)], [at(5000), at(7000)]]
    geometry = {"type": "MultiLineString", "coordinates": lines}
    route = {"geometry": geometry, "home": {"lon": lon, "lat": lat}}
    before = (await node.ask("PUT", "/api/v1/follow/route", route)).json["route"]
    assert before["length_m"] == pytest.approx(3600 + math.hypot(7000, 6000), abs=2)
    await node.restart()
    assert await until(lambda: followed_route(node)) == before


async def followed_route(node):
    return (await node.get("/api/v1/follow")).json["route"]


@pytest.mark.parametrize("garbled", [b"", bytes(33), bytes(16) + b"\xff" * 16])
async def test_a_garbled_saved_route_is_not_followed(start, garbled):
    node = await start(follow=FOLLOW)
    await node.services.node.save("follow.route", SavedRoute((garbled,)))
    await node.restart()
    await report(node, at(0), 90, 20)
    status = await settled(node)
    assert (status["state"], status["route"]) == ("course", None)


async def test_points_that_would_take_too_long_a_line_are_not_followed(start, monkeypatch):
    monkeypatch.setattr("satcached.geo.route.MAX_POSITIONS", 2000)
    node, points = await start(follow=FOLLOW), [LonLat(170 * (n % 2), 50) for n in range(4)]
    geometry = {"type": "MultiPoint", "coordinates": points}
    answer = await node.ask("PUT", "/api/v1/follow/route", {"geometry": geometry})
    assert (answer.status, "too far apart" in answer.text) == (400, True)
    follower = node.services.follower
    follower.take_route(points[:2])
    assert (await followed_route(node))["origin"] == "vehicle"
    follower.take_route(points)
    assert await followed_route(node) is None


async def test_a_route_with_one_position_is_refused(start):
    node = await start(follow=FOLLOW)
    answer = await node.ask("PUT", "/api/v1/follow/route", {"geometry": line((0, 0), (0, 0))})
    assert (answer.status, "two different positions" in answer.text) == (400, True)
