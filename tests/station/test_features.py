"""What holds for every optional feature."""

import os
from typing import get_args

import pytest

from satcached.base.errors import ConfigError
from satcached.config.settings import Feature
from satcached.store.maintenance.repair import repair
from tests.support.node import Process

ALL = {"enable": get_args(Feature)}
PATHS = [
    "/api/v1.0/locations",
    "/entities",
    "/sections",
    "/submissions",
    "/api/v1/devices",
    "/api/v1/fleet/jobs",
]
SITE = "/api/v1.0/locations/home"


async def test_switched_off_there_is_no_import_table_or_route(make_node):
    node = make_node(Process)
    await node.start(env=os.environ | {"PYTHONVERBOSE": "1"})
    assert {(await node.get(path)).status for path in PATHS} == {404}
    assert "satcached.store.tile_store" in node.log
    for heavy in (
        "satcached.station",
        "satcached.shapes",
        "satcached.tilefiles",
        "PIL",
        "rich",
        "prometheus_client",
        "zeroconf",
    ):
        assert f"import '{heavy}" not in node.log
    names = [name for (name,) in node.sql("SELECT name FROM sqlite_master")]
    assert not [name for name in names if name.startswith(("locations", "area_", "fleet_"))]


async def test_switched_on_every_route_is_documented_and_needs_a_token(start):
    node = await start(station=ALL)
    described = (await node.get("/docs.json", token=None)).json["paths"]
    for path in PATHS:
        assert path in described
        assert (await node.get(path)).status == 200
        assert (await node.get(path, token=None)).status == 401
        assert (await node.get(path, token=node.token(tiles_only=True))).status == 403


async def test_an_empty_list_of_devices_says_what_to_do(start):
    node = await start(station=ALL)
    assert "`satcached fleet discover`" in (await node.command("fleet", "list")).stdout


async def test_data_outlasts_being_switched_off_and_a_repair(start):
    node = await start(station=ALL)
    saved = (await node.post(SITE, {"longitude": 1, "latitude": 2})).json
    await node.restart(station={"enable": []})
    await node.stop()
    repair(node.store_path, lambda db: None)
    await node.restart(station=ALL)
    assert (await node.get(SITE)).json == saved


async def test_newer_data_is_refused_untouched(start):
    node = await start(station=ALL)
    await node.stop()
    node.sql("UPDATE satcached SET value = '99' WHERE name = 'station.areas'")
    before = node.store_path.read_bytes()
    with pytest.raises(ConfigError, match="newer satcached"):
        await node.start()
    assert node.store_path.read_bytes() == before
