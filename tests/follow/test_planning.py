"""The awkward cases of planning: loops, slow links, lost fixes, long routes and far places."""

import math
import random

import mercantile
import pytest

from satcached.base.errors import Unreachable
from satcached.follow.fix import Fix
from satcached.follow.route import FollowedRoute
from satcached.follow.sweep import Sweep
from satcached.follow.tracker import Motion
from satcached.geo.keys import tile_of
from satcached.geo.route import Route
from satcached.geo.tile import LonLat, Tile
from satcached.layers.in_flight import Fetch
from tests.follow.test_follow import FOLLOW, at, corridor, report, settled, tile_at
from tests.support.node import until


def points(*pairs):
    return tuple(LonLat(*at(*pair)) for pair in pairs)


async def along(route, position, course_deg):
    here = LonLat(*at(*position))
    await route.locate(Motion(here, here, math.radians(course_deg), 10, 0), 300)
    return route.along_m


async def test_the_start_of_a_loop_is_not_taken_for_its_end():
    square = points((0, 0), (5000, 0), (5000, 5000), (0, 5000), (0, 0))
    route = FollowedRoute([square], None, "api")
    assert await along(route, (0, 200), 180) == 0  # on the last leg, and in its direction
    assert await along(route, (5000, 2000), 0) == pytest.approx(7000, abs=5)
    assert await along(route, (0, 200), 180) == pytest.approx(19_800, abs=5)


async def test_out_and_back_are_told_apart():
    route = FollowedRoute([points((0, 0), (5000, 0), (0, 0))], None, "api")
    steps = [(100, 270), (2000, 90), (4900, 90), (4800, 270), (100, 270)]
    found = [await along(route, (east_m, 0), course) for east_m, course in steps]
    assert found == pytest.approx([100, 2000, 4900, 5200, 9900], abs=5)


def test_skipping_far_legs_loses_no_match():
    chance = random.Random(1)
    starts = [(chance.uniform(0, 3000), chance.uniform(0, 3000)) for _ in range(6)]
    lines = [points(*((x + 20 * n, y + n % 2 * 15) for n in range(100))) for x, y in starts]
    route, matched = Route(lines), 0
    for _ in range(60):
        [here] = points((chance.uniform(0, 5000), chance.uniform(0, 3000)))
        each = [route.match(here, None, range(n, n + 1), 0, 200) for n in range(len(route) - 1)]
        best = min(filter(None, each), default=None)
        assert route.match(here, None, range(len(route) - 1), 0, 200) == best
        matched += best is not None
    assert matched > 10


@pytest.mark.parametrize("z", [12, 16])
def test_what_is_counted_as_ready_leaves_out_no_tile_within_the_radius(z):
    chance = random.Random(z)
    for _ in range(150):
        ends = [(chance.uniform(0, 12_000), chance.uniform(0, 12_000))]
        ends.append(tuple(m + chance.uniform(-1, 1) * 200 * 2 ** (18 - z) for m in ends[0]))
        way = points(*ends)
        steps = Sweep(z, 300, is_close=True).along(way[0], Route([way]).legs_from(0))
        assert corridor(ends, z) <= {tile for step in steps for tile in step.tiles}


async def test_layers_share_a_slow_link_and_both_keep_the_distance(start, upstream):
    follow = FOLLOW | {"zooms": [13, 17], "layers": ["default", "marks"]}
    node = await start(
        follow=follow,
        link={"rate": "8kB/s", "offline": True},
        layers={"marks": {"url": upstream.url}},
    )
    await report(node, at(0), 90, 20)  # 150 tiles in time: enough for one layer at zoom 17
    assert [layer["fetching_to_zoom"] for layer in (await settled(node))["layers"]] == [16, 16]


async def test_a_very_large_radius_tells_which_zoom_it_fetches(start):
    node = await start(follow={"radius": "30km"}, link={"offline": True})
    await report(node, at(0), 90, 9000)
    [layer] = (await settled(node))["layers"]
    assert (layer["fetching_to_zoom"], layer["tiles_left"] > 0) == (15, True)


@pytest.mark.parametrize("lat", [80, -84.9])
async def test_the_way_is_kept_at_high_latitudes(start, upstream, lat):
    node = await start(follow=FOLLOW | {"zooms": [11, 12]})
    await report(node, (30, lat), 90, 20)
    assert (await settled(node))["ready_ahead_m"] >= 6000


async def test_nothing_is_asked_beyond_a_sources_bounds(start, upstream):
    east = at(2000)[0]
    node = await start(follow=FOLLOW, upstream={"bounds": [29, -1, east, 1]})
    await report(node, at(0), 90, 20)
    status = await settled(node)
    assert (status["ends_at"], 1300 < status["ready_ahead_m"] < 3000) == ("absent", True)
    assert all(mercantile.bounds(x, y, z).west < east for z, x, y in upstream.asked)


async def test_a_request_that_fails_after_the_fix_is_lost_is_not_made_again(start):
    node = await start(follow=FOLLOW, link={"offline": True})
    follower = node.services.follower
    [each] = follower.demands
    await report(node, at(0), 90, 20)
    await settled(node)
    follower.take_fix(None)
    await until(lambda: not each.tiles_left)
    fetch = Fetch(Tile(*tile_at(at(0), 15)))
    fetch.set_error(Unreachable("The link is down."))
    each.on_done(fetch)
    assert each.tiles_left == 0


async def test_barred_from_the_link_it_gives_up_its_turn_and_takes_all_that_a_peer_has(
    start_member, upstream
):
    peer = await start_member(follow=FOLLOW)
    await report(peer, at(0), 90, 20)
    await settled(peer)
    node = await start_member(
        follow=FOLLOW | {"zooms": [13, 17]},
        link={"min_priority": 80},
        upstream={"peers": [peer.url]},
    )
    await report(node, at(0), 90, 20)
    await until(lambda: len(node.sql("SELECT key FROM ledger")) == len(upstream.asked))
    assert not len(node.services.layers.scheduler.order)


async def test_a_fix_that_is_lost_while_it_waits_for_the_link_fetches_no_more(start, upstream):
    node = await start(follow=FOLLOW, link={"requests_per_second": 0.01})
    follower = node.services.follower
    await report(node, at(0), 90, 20)
    await until(lambda: upstream.asked)
    follower.take_fix(None)
    await until(lambda: not follower.demands[0].tiles_left)
    node.clock.advance(200)
    await until(lambda: not len(node.services.layers.scheduler.order))
    assert len(upstream.asked) == 1


async def test_a_slow_link_gets_the_whole_way_coarser_and_nothing_behind(start):
    node = await start(follow=FOLLOW | {"zooms": [13, 17]}, link={"rate": "2kB/s", "offline": True})
    [demand] = node.services.follower.demands
    for east_m in (0, 10_000):
        node.clock.advance(40)
        await report(node, at(east_m), 90, 20)
        await settled(node)
    order = [tile_of(key) for key in reversed(demand._queue)]
    first_finer = next(n for n, tile in enumerate(order) if tile.z > 15)
    assert demand.finest_zoom == 15
    assert corridor([(10_000, 0), (16_000, 0)], 15) <= set(order[:first_finer])
    assert tile_at(at(3000), 15) not in order


async def test_a_vehicles_long_route_is_built_off_the_event_loop(start):
    node = await start(follow=FOLLOW, link={"offline": True})
    follower = node.services.follower
    follower.take_route(points(*((30 * n, 20 * (n % 2)) for n in range(2000))))
    assert follower.route is None
    follower.take_fix(Fix(LonLat(*at(30_000))))
    await until(lambda: follower.route)
    assert (await follower.way()).along_m == pytest.approx(follower.route.line.length_m / 2, 0.01)
