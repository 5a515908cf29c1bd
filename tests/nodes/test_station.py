"""A vehicle whose upstream is another satcached."""

import asyncio
import socket
import time
import urllib.request

import pytest

from satcached.geo.span import Span
from satcached.links.link import Link
from satcached.nodes import frames
from tests.support import tiles
from tests.support.node import until
from tests.support.programs import nginx
from tests.support.release import Release
from tests.support.upstream import Reply, reset

TILES = "/tiles/{z}/{x}/{y}"
FAST = {"rate": "2MB/s"}


@pytest.fixture(autouse=True)
def _steady_pace(monkeypatch):
    """The measured speed, and so a batch's size, would depend on how busy this machine is."""
    monkeypatch.setattr(Link, "_pace", lambda link: 2e6)


@pytest.fixture
def proxy(make_upstream):
    """Passes requests on to `proxy.to`. `proxy.on_batch` may answer a batch in its place."""
    server = make_upstream()

    def forward(request):
        headers = {k: v for k, v in request.headers.items() if k.startswith(("If-", "X-", "Acc"))}
        asked = urllib.request.Request(server.to + request.path, request.body or None, headers)
        try:
            answer = urllib.request.urlopen(asked)
        except urllib.error.HTTPError as error:
            answer = error
        with answer:
            kept = {k: v for k, v in answer.headers.items() if k != "Transfer-Encoding"}
            return Reply(answer.status, answer.read(), kept)

    def answer(request, connection):
        is_replaced = request.body and server.on_batch
        return server.on_batch(request, connection) if is_replaced else forward(request)

    server.every, server.forward, server.on_batch = answer, forward, None
    return server


@pytest.fixture
def vehicle_of(start, proxy):
    async def make(station, path=TILES, **upstream):
        proxy.to = station.url
        vehicle = await start(upstream={"url": proxy.base + path} | upstream, link=FAST)
        await vehicle.tile(0, 0, 0)  # this answer shows what the upstream is
        proxy.requests.clear()
        return vehicle

    return make


def held(node, layer=None):
    query = "SELECT tile_column, tile_row, tile_data FROM tiles WHERE zoom_level > 0 ORDER BY 1, 2"
    return node.sql(query, layer=layer)


async def refreshed(node, job):
    node.clock.advance(10)
    assert (await node.post(f"/api/v1/jobs/{job['id']}/refresh")).status < 300
    return await node.finished(job["id"])


async def test_the_station_fetches_what_it_lacks_at_the_jobs_priority(
    node, upstream, proxy, vehicle_of
):
    upstream.answers[3, 2, 2] = Reply(404)
    vehicle = await vehicle_of(node, TILES + ".jpg")
    job = await vehicle.prefetch(3, priority=37)
    assert (job["status"], job["tiles_downloaded"], job["tiles_absent"]) == ("completed", 63, 1)
    assert held(vehicle) == held(node)
    assert len(proxy.requests) < 8
    assert {(r.path, r.headers["X-Job-Priority"]) for r in proxy.requests} == {
        ("/tiles/batch", "37")
    }
    assert not any(r.body or "X-Job-Priority" in r.headers for r in upstream.requests)


async def test_a_layers_address_works(start, upstream, proxy, vehicle_of):
    station = await start(**{"layers.chart": {"url": upstream.url}})
    vehicle = await vehicle_of(station, "/layers/chart" + TILES)
    assert (await vehicle.prefetch(2))["tiles_downloaded"] == 16
    assert {request.path for request in proxy.requests} == {"/layers/chart/tiles/batch"}


async def test_identical_tiles_cross_once(node, upstream, proxy, vehicle_of):
    upstream.every = Reply(200, sea := tiles.jpeg(size=20_000))
    vehicle = await vehicle_of(node)
    proxy.wire_bytes = 0
    await vehicle.prefetch(2)
    await vehicle.prefetch(3)
    assert [row[2] for row in held(vehicle)] == [sea] * 80
    assert proxy.wire_bytes < 1.5 * len(sea)


async def test_a_refresh_moves_only_what_changed(node, upstream, proxy, vehicle_of):
    area = {"zoom": 9, "bbox": list(Span(9, 100, 119, 100, 119).box)}
    own = await node.prefetch(**area)
    vehicle = await vehicle_of(node)
    job = await vehicle.prefetch(**area)
    upstream.answers[9, 105, 107] = Reply(200, new := tiles.jpeg(edition=2))
    await refreshed(node, own)
    proxy.wire_bytes = 0
    job = await refreshed(vehicle, job)
    assert (job["status"], job["tiles_downloaded"], job["tiles_reused"]) == ("completed", 1, 399)
    assert held(vehicle) == held(node)
    assert proxy.wire_bytes - len(new) < 10 * 399


@pytest.mark.parametrize("gzipped", [False, True])
async def test_a_vector_tile_keeps_the_etag_of_a_single_answer(node, upstream, vehicle_of, gzipped):
    upstream.every = Reply(200, tiles.vector(gzipped=gzipped))
    vehicle = await vehicle_of(node)
    job = await vehicle.prefetch(3)
    assert len(vehicle.sql("SELECT DISTINCT upstream_etag, tile_data FROM tiles")) == 1
    assert (await refreshed(vehicle, job))["tiles_reused"] == 64


async def test_a_refresh_makes_the_station_renew_its_stale_tiles(start, upstream, vehicle_of):
    station = await start(upstream={"max_age": "1h"})
    vehicle = await vehicle_of(station)
    job = await vehicle.prefetch(3)
    station.clock.advance(7200)
    upstream.requests.clear()
    await refreshed(vehicle, job)
    await until(lambda: len(set(upstream.asked)) == 64)


async def test_a_stations_outage_is_not_absence(node, vehicle_of):
    vehicle = await vehicle_of(node)
    await node.tile(2, 1, 1)
    await node.patch("/api/v1/link", {"offline": True})
    job = await vehicle.submit(2)
    await until(lambda: vehicle.services.layer.fetcher.health.fault)
    await until(lambda: len(held(vehicle)) == 1)
    assert vehicle.sql("SELECT * FROM absent") == []
    await node.patch("/api/v1/link", {"offline": False})
    assert (await vehicle.finished_in_time(job))["tiles_downloaded"] == 16


async def test_a_job_below_the_stations_min_priority_waits(start, upstream, proxy, vehicle_of):
    station = await start(link={"min_priority": 50})
    vehicle = await vehicle_of(station)
    await vehicle.submit(2, priority=10)
    await until(lambda: vehicle.services.layer.fetcher.health.deferral(vehicle.clock.monotonic()))
    assert (await vehicle.prefetch(1, priority=90))["tiles_downloaded"] == 4
    assert not any(tile[0] == 2 for tile in upstream.asked)
    assert len(proxy.requests) < 5


async def test_a_cut_loses_only_the_tile_that_it_falls_in(node, upstream, proxy, vehicle_of):
    upstream.tile_size = 10_000
    await node.prefetch(3)
    vehicle = await vehicle_of(node)
    await vehicle.patch("/api/v1/link", {"max_connections": 1})

    def cut(request, connection):
        proxy.on_batch = None  # first, so that a request that comes meanwhile is not cut too
        body = proxy.forward(request).body
        head = f"HTTP/1.1 200 OK\r\nContent-Type: {frames.CONTENT_TYPE}\r\n"
        head += "Transfer-Encoding: chunked\r\n\r\n"
        chunk = b"%x\r\n%b\r\n"
        connection.sendall(head.encode() + chunk % (405_000, body[:405_000]))
        time.sleep(0.002)
        connection.sendall(chunk % (100_000, body[405_000:505_000]))
        connection.shutdown(socket.SHUT_WR)

    proxy.on_batch, proxy.wire_bytes = cut, 0
    job = await vehicle.finished_in_time(await vehicle.submit(3))
    assert (job["status"], held(vehicle)) == ("completed", held(node))
    assert 14 * 10_000 < proxy.wire_bytes < 15 * 10_000  # the cut answer is not counted


async def test_a_refresh_replaces_a_damaged_copy(node, vehicle_of):
    vehicle = await vehicle_of(node)
    job = await vehicle.prefetch(3)
    vehicle.sql("UPDATE tiles SET tile_data = x'00' WHERE tile_column = 5 AND tile_row = 2")
    assert (await refreshed(vehicle, job))["tiles_downloaded"] == 1
    assert held(vehicle) == held(node)


async def test_batches_stay_within_the_budget(node, upstream, proxy, vehicle_of):
    upstream.tile_size = 30_000  # twice what is expected at first
    await node.prefetch(3)
    vehicle = await vehicle_of(node)
    await vehicle.patch("/api/v1/link", {"daily_budget": 400_000})
    await vehicle.submit(3)
    fetcher = vehicle.services.layer.fetcher
    await until(lambda: fetcher.refusal_of_job(50) and not fetcher.in_flight)
    assert any(request.body for request in proxy.requests)
    assert (await vehicle.link())["used_today"] < 400_000 + 2 * 30_000


async def test_a_client_is_not_refused_with_the_job_whose_batch_it_joined(start, proxy, vehicle_of):
    vehicle = await vehicle_of(await start(link={"min_priority": 50}))
    proxy.hold()
    await vehicle.submit(1, priority=10)
    await until(lambda: proxy.requests)
    asks = asyncio.gather(*(vehicle.tile(1, x, y) for x in (0, 1) for y in (0, 1)))
    await until(lambda: vehicle.services.layer.reads.misses == 5)
    proxy.release()
    assert [answer.status for answer in await asks] == [200] * 4


EMPTY = frames.write_frame(frames.Head(1)) + frames.write_frame(frames.End())


@pytest.mark.parametrize(
    "reply",
    [
        Reply(403),
        Reply(404),
        Reply(401),
        Reply(502),
        Reply(200, b"<html>"),
        Reply(200, EMPTY, {"Content-Type": frames.CONTENT_TYPE}),
        None,
    ],
)
async def test_a_proxy_that_refuses_batches_gets_single_requests(node, proxy, vehicle_of, reply):
    vehicle = await vehicle_of(node)
    proxy.on_batch = (lambda request, connection: reply) if reply else reset
    job = await vehicle.finished_in_time(await vehicle.submit(2))
    assert (job["status"], job["tiles_downloaded"]) == ("completed", 16)
    assert 0 < sum(bool(request.body) for request in proxy.requests) <= 6


@pytest.mark.parametrize("rule", ["", "limit_except GET { deny all; }"])
async def test_through_nginx_under_another_path(node, start, tmp_path, rule):
    async with nginx(tmp_path, f"proxy_pass {node.url}/tiles/; {rule}") as url:
        vehicle = await start(upstream={"url": url + "/{z}/{x}/{y}.jpg"}, link=FAST)
        await vehicle.tile(0, 0, 0)
        assert (await vehicle.prefetch(3))["tiles_downloaded"] == 64
    assert held(vehicle) == held(node)
    assert (vehicle.services.layer.fetcher.flow.tiles_per_request > 2) == (not rule)


async def test_release_1_0_0_is_sent_nothing_new(make_node, proxy, vehicle_of):
    vehicle = await vehicle_of(await make_node(Release).start())
    job = await vehicle.prefetch(2)
    assert (await refreshed(vehicle, job))["tiles_reused"] == job["tiles_downloaded"] == 16
    assert not any(r.body or "X-Job-Priority" in r.headers for r in proxy.requests)
