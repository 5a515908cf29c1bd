"""Nothing is fetched that the store has no room for."""

import asyncio

import pytest
from msgspec.structs import replace

from tests.support.node import until

NO_DISK = {"min_free_disk": "1000000GB"}


@pytest.fixture(autouse=True)
def _large_tiles(upstream):
    upstream.tile_size = 20_000


async def stays_at(upstream, requests):
    await asyncio.sleep(0.4)
    assert len(upstream.requests) == requests


async def test_a_job_buys_what_fits_and_nothing_at_a_restart(start, upstream):
    node = await start(store={"max_size": "1MB"})
    job = await node.submit(zoom=4)
    await node.job_when(job, waiting_for="disk")
    await until(lambda: node.services.store.write_queue.obstacle)
    stored = (await node.job(job))["tiles_downloaded"]
    assert stored > 35
    for _ in range(2):
        await node.restart()
        assert "Pinned" in (await node.job_when(job, waiting_for="disk"))["waiting_reason"]
        await stays_at(upstream, stored + 1)
    await node.restart(store={"max_size": "8MB"})
    assert (await node.finished(job))["status"] == "completed"


async def test_a_job_waits_for_a_disk_at_its_reserve_and_goes_on_when_it_has_room(start, upstream):
    node = await start(store=NO_DISK)
    job = await node.submit()
    assert "min_free_disk" in (await node.job_when(job, waiting_for="disk"))["waiting_reason"]
    assert (await node.status())["problems"]
    await stays_at(upstream, 0)
    node.services.store.configure(replace(node.services.store.config, min_free_disk=0))
    assert (await node.finished(job))["status"] == "completed"
    assert (await node.status())["problems"] == []


async def test_a_batch_is_no_larger_than_the_room(start_member, upstream):
    station = await start_member()
    await station.prefetch(zoom=4)
    url = station.url + "/tiles/{z}/{x}/{y}"
    vehicle = await start_member(
        upstream={"url": url, "headers": {"Authorization": f"Bearer {station.token()}"}},
        store={"max_size": "400kB"},
    )
    job = await vehicle.submit(zoom=4)
    await until(lambda: vehicle.services.store.write_queue.obstacle)
    stored = (await vehicle.job(job))["tiles_downloaded"]
    assert (await vehicle.link())["used_total"] < (stored + 3) * 21_000


async def test_only_a_miss_and_a_refresh_are_fetched_with_no_room(start, upstream):
    node = await start(upstream={"max_age": "1h"})
    job = await node.prefetch(zoom=0)
    await node.restart(store=NO_DISK, follow={"zooms": [13, 14], "radius": "300m"})
    node.clock.advance(7200)
    assert (await node.tile(0, 0, 0)).headers["X-Tile-Status"] == "stale"
    for_vehicle = await node.tile(5, 0, 0, token=True, headers={"X-Job-Priority": "50"})
    assert for_vehicle.headers["X-Tile-Status"] == "job-deferred"
    await node.post("/api/v1/position", {"lon": 30, "lat": 0.01})

    async def following_waits():
        layers = (await node.get("/api/v1/follow")).json["layers"]
        return [layer["waiting_for"] for layer in layers] == ["disk"]

    await until(following_waits)
    await stays_at(upstream, 1)
    assert (await node.tile(5, 0, 0)).body == upstream.tile(5, 0, 0)
    await node.post(f"/api/v1/jobs/{job['id']}/refresh")
    assert (await node.finished(job["id"]))["status"] == "completed"
    assert upstream.asked == [(0, 0, 0), (5, 0, 0), (0, 0, 0)]
