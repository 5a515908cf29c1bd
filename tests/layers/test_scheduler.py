"""A new kind of demand is a small class, and the scheduler does all its waiting."""

import asyncio

import pytest

from satcached.config import config_file
from satcached.geo.tile import Tile
from satcached.layers.in_flight import Fetch
from satcached.layers.order import AFTER_JOBS, QueueEntry
from satcached.layers.scheduler import Demand
from satcached.layers.vehicle_demand import VehicleDemand
from satcached.links.link import Urgency
from tests.support.node import until

ROW = [(9, x, 0) for x in range(3)]


class ListDemand(Demand):
    def __init__(self, layer, entry=None):
        super().__init__(layer.fetcher, entry)
        self.tiles, self.done = [Tile(*tile) for tile in ROW], []

    async def has_tiles(self):
        return bool(self.tiles)

    def next_fetch(self):
        return Fetch(self.tiles.pop(0))

    def on_done(self, fetch):
        self.done.append(fetch.tile)


class SpareTimeDemand(ListDemand):
    urgency = Urgency.BACKGROUND


def with_priority(layer, priority):
    return ListDemand(layer, QueueEntry(layer.scheduler.order, layer, priority, AFTER_JOBS))


@pytest.mark.parametrize(
    ("make", "position", "purpose"),
    [
        (lambda layer: with_priority(layer, 90), 1, "jobs"),
        (lambda layer: with_priority(layer, 10), 4, "jobs"),
        (SpareTimeDemand, 4, "renewal"),
    ],
)
async def test_a_new_demand_takes_its_turn_and_is_counted(start, upstream, make, position, purpose):
    node = await start(link={"max_connections": 1})
    layer = node.services.layer
    upstream.hold()
    await node.submit(zoom=1, priority=50)
    await until(lambda: upstream.asked)
    serving = asyncio.create_task(layer.scheduler.serve(demand := make(layer)))
    await asyncio.sleep(0)
    upstream.release()
    await serving
    await until(lambda: len(demand.done) == 3 and len(upstream.asked) == 7)
    assert upstream.asked[position : position + 3] == ROW
    assert [(await node.tile(*tile)).headers["X-Tile-Status"] for tile in ROW] == ["hit"] * 3
    assert (await node.get("/api/v1/links/default")).json["days"][0][purpose] > 0


async def test_two_demands_for_one_tile_share_its_request(node, upstream):
    layer = node.services.layer
    upstream.hold()
    demands = [ListDemand(layer), ListDemand(layer)]
    async with asyncio.timeout(10):
        for demand in demands:
            del demand.tiles[1:]
            await layer.scheduler.serve(demand)
    upstream.release()
    await until(lambda: all(demand.done for demand in demands))
    assert (upstream.asked, layer.fetcher.link.in_flight) == (ROW[:1], 0)


async def test_a_demand_that_breaks_keeps_neither_its_turn_nor_its_permit(node):
    layer = node.services.layer
    demand = with_priority(layer, 100)
    demand.next_fetch = lambda: 1 / 0
    with pytest.raises(ZeroDivisionError):
        await layer.scheduler.serve(demand)
    assert (len(layer.scheduler.order), layer.fetcher.link.in_flight) == (0, 0)


async def test_no_demand_of_a_removed_layer_is_left_waiting(start, upstream, monkeypatch):
    monkeypatch.setattr(VehicleDemand, "recheck_s", 0.05)
    node = await start(
        layers={"chart": {"url": upstream.url}},
        link={"requests_per_second": 0.001},
        server={"miss_deadline": "60s"},
    )
    order = node.services.layers.scheduler.order
    await node.submit(zoom=1, layers=["chart"])
    await until(lambda: upstream.asked)
    asking = node.layer_tile("chart", 9, 0, 0, headers={"X-Job-Priority": "90"})
    vehicle = asyncio.create_task(asking)
    await until(lambda: len(order) == 2)
    node.configure(layers=None)
    await node.daemon.reload(config_file.load(node.config_path))
    assert (await asyncio.wait_for(vehicle, 10)).headers["X-Tile-Status"] == "layer-unavailable"
    assert (len(order), len(upstream.asked)) == (0, 1)
