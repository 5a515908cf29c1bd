"""This version beside a real node of release 1.1.0, each in either role."""

import asyncio
import functools
import json
import time
import urllib.error
import urllib.request
from pathlib import Path

import pytest

from tests.store.release_1_1_0 import make
from tests.support.clock import FakeClock
from tests.support.node import WORLD, Node, run_command
from tests.support.release import Release110, unpacked
from tests.support.upstream import Reply

BOTH = ["default", "chart"]
ABSENT = (2, 0, 0)
AREA = "--bbox=-180,-85,180,85", "--zoom", "0-2", "--layer", "default", "--layer", "chart"
PER_CONNECTION = {"Transfer-Encoding", "Connection"}

NEW, OLD = Node, Release110
COMMANDS = {NEW: run_command, OLD: Release110.run_command}
either_way = pytest.mark.parametrize(
    ("one", "other"), [(NEW, OLD), (OLD, NEW)], ids=["new-with-old", "old-with-new"]
)


@pytest.fixture
def chart(make_upstream):
    return make_upstream()


@pytest.fixture
def keys(tmp_path):
    return make.unpack("keys", tmp_path / "keys")


@pytest.fixture
def start_kind(make_node, upstream, chart, keys):
    """Each node has a secret of its own, and a fleet key that release 1.1.0 issued."""
    upstream.answers[ABSENT] = Reply(404)

    def start(kind, key="station", **tables):
        usual = {
            "auth": {"fleet_key_file": str(keys / f"{key}.key"), "tiles": "nobody"},
            "layers": {"chart": {"url": chart.url}},
        }
        clock = {"clock": FakeClock(time.time())} if kind is NEW else {}
        return make_node(kind, **usual | clock | tables).start()

    return start


@pytest.fixture
def relay_to(make_upstream):
    """Makes a server that stands before a node, to show what is asked of it."""

    def make_relay(node):
        def forward(request, connection):
            headers = dict(request.headers)
            asked = urllib.request.Request(node.url + request.path, request.body or None, headers)
            try:
                answer = urllib.request.urlopen(asked)
            except urllib.error.HTTPError as error:
                answer = error
            with answer:
                kept = {k: v for k, v in answer.headers.items() if k not in PER_CONNECTION}
                return Reply(answer.status, answer.read(), kept)

        relay = make_upstream()
        relay.every = forward
        return relay

    return make_relay


def batched_layers(relay):
    paths = [request.path for request in relay.requests if "/tiles/batch" in request.path]
    return {path.split("/")[2] if path.startswith("/layers/") else "default" for path in paths}


def counts(job):
    return job["status"], job["tiles_downloaded"], job["tiles_absent"]


async def assert_holds(node, upstream, chart):
    for layer, source in zip(BOTH, (upstream, chart), strict=True):
        answer = await node.get(f"/layers/{layer}/tiles/2/1/3?fetch=false")
        assert answer.body == source.tile(2, 1, 3)


async def test_the_old_daemon_of_the_tests_runs_the_old_code(start_kind):
    node = await start_kind(OLD)
    assert Path(f"/proc/{node.process.pid}/cwd").resolve() == unpacked("1.1.0").resolve()
    found = await node.command("export", "--help", env={"PYTHONVERBOSE": "1"})
    assert str(unpacked("1.1.0") / "satcached/__main__.py") in found.stderr


@either_way
async def test_a_node_copies_each_layer_from_its_peer_in_batches(
    start_kind, relay_to, upstream, chart, one, other
):
    holder = await start_kind(other)
    await holder.prefetch(layers=BOTH)
    relay = relay_to(holder)
    node = await start_kind(one, "boat-7", upstream={"peers": [relay.base]})
    job = await node.prefetch(layers=BOTH)
    assert (counts(job), job["tiles_from_peers"]) == (("completed", 41, 1), 41)
    assert (len(upstream.asked), len(chart.asked)) == (21, 21)
    assert batched_layers(relay) == set(BOTH)
    assert sum(map(bool, relay.asked)) < 41 / 2
    assert not any(peer["trouble"] for peer in (await node.status())["peers"])
    await assert_holds(node, upstream, chart)


async def test_an_old_and_a_new_peer_divide_a_job_by_claims(start_kind, upstream):
    slow = {"requests_per_second": 40}
    new = await start_kind(NEW, link=slow)
    old = await start_kind(OLD, "boat-7", link=slow, upstream={"peers": [new.url]})
    await new.restart(upstream={"peers": [old.url]})
    jobs = await asyncio.gather(*(node.prefetch(zoom=(0, 3)) for node in (old, new)))
    assert [counts(job) for job in jobs] == [("completed", 84, 1)] * 2
    assert len(upstream.asked) <= 85 * 1.1
    assert all(job["tiles_from_peers"] for job in jobs)


@either_way
async def test_a_vehicle_fetches_and_refreshes_through_its_station_in_batches(
    start_kind, relay_to, keys, upstream, chart, one, other
):
    station = await start_kind(other)
    relay = relay_to(station)
    default, charts = (
        {"url": relay.base + under + "/tiles/{z}/{x}/{y}", "token_file": str(keys / "boat-7.key")}
        for under in ("", "/layers/chart")
    )
    vehicle = await start_kind(one, "boat-7", upstream=default, layers={"chart": charts})
    job = await vehicle.prefetch(zoom=(0, 3), layers=BOTH)
    assert (counts(job), batched_layers(relay)) == (("completed", 169, 1), set(BOTH))
    assert len(relay.requests) < 170 / 2
    await assert_holds(vehicle, upstream, chart)
    (link,) = (await station.get("/api/v1/links")).json["links"]
    assert [each["name"] for each in link["vehicles"]] == ["boat-7"]

    chart.answers[2, 2, 2] = Reply(200, changed := upstream.tile(9, 9, 9))
    own = await station.prefetch(zoom=2, layers=["chart"])
    for node, job_id in ((station, own["id"]), (vehicle, job["id"])):
        before = relay.wire_bytes
        await node.post(f"/api/v1/jobs/{job_id}/refresh")
        assert (await node.finished(job_id))["status"] == "completed"
    assert (await vehicle.get("/layers/chart/tiles/2/2/2")).body == changed
    assert relay.wire_bytes - before < 20 * len(changed)


@either_way
async def test_a_station_sends_a_job_and_sees_when_its_device_is_ready(
    start_kind, upstream, chart, one, other
):
    boat = await start_kind(other, "boat-7", link={"offline": True})
    station = await start_kind(one, station={"enable": ["fleet"], "nodes": [boat.url]})

    async def state():
        (sent,) = (await station.get("/api/v1/fleet/jobs")).json["jobs"]
        (device,) = (await station.get(f"/api/v1/fleet/jobs/{sent['id']}")).json["devices"]
        return device["state"]

    (device,) = (await station.get("/api/v1/devices")).json["devices"]
    asked = {"bbox": WORLD, "min_zoom": 0, "max_zoom": 2, "device_ids": [device["id"]]}
    (told,) = (await station.post("/api/v1/fleet/jobs/estimate", asked)).json["devices"]
    assert told["estimate"]["tiles_total"] == 21
    sent = await station.command("fleet send", *AREA, "--no-wait")
    assert sent.returncode == 0, sent
    assert await state() == "fetching"
    await boat.patch("/api/v1/link", {"offline": False})
    (job,) = (await boat.get("/api/v1/jobs")).json["jobs"]
    await boat.finished(job["id"])
    ready = await station.command("fleet ready")
    assert (ready.returncode, "with gaps" in ready.stdout) == (0, True), ready
    await assert_holds(boat, upstream, chart)
    boat.sql("DELETE FROM tiles WHERE zoom_level = 0", layer="chart")
    assert await state() == "incomplete"


@either_way
async def test_commands_work_with_the_other_versions_daemon(start_kind, tmp_path, one, other):
    node = await start_kind(other)
    run = functools.partial(command_at, node, COMMANDS[one])
    file = make.unpack("exported", tmp_path / "exported") / "chart.mbtiles"
    harbour = await node.prefetch(zoom=(0, 1), layers=BOTH, name="Harbour")
    await node.patch("/api/v1/link", {"offline": True})
    waiting = await node.submit(zoom=3, name="Channel")
    importing = ("import", file, "--layer", "chart", "--name", "Stick")
    assert "pinned tiles" in (await run(*importing)).stderr  # it is of another tile set
    await node.patch(f"/api/v1/jobs/{harbour['id']}", {"pinned": False})
    imported = await run(*importing, *(["--replace"] if one is NEW else []))
    await node.patch(f"/api/v1/jobs/{harbour['id']}", {"pinned": True})
    assert imported.returncode == 0, imported
    stored = await node.get("/layers/chart/tiles/2/1/3")
    assert stored.body == make.answer_of("chart.example", (2, 1, 3)).body
    listed, ready = await asyncio.gather(run("jobs", "list"), run("ready"))
    assert all(name in listed.stdout for name in ("Harbour", "Channel", "Stick")), listed
    assert (ready.returncode, "64 of 64 tiles missing" in ready.stdout) == (1, True), ready
    # The file's absent tiles are those of another tile set, so here they are missing.
    stick = (await node.get("/api/v1/jobs")).json["jobs"][0]
    assert (stick["name"], stick["status"]) == ("Stick", "failed")
    await node.patch(f"/api/v1/jobs/{stick['id']}", {"pinned": False})
    assert (await run("jobs", "delete", waiting, "--yes")).returncode == 0
    ready = await run("ready", "--json")
    assert (ready.returncode, json.loads(ready.stdout)["ready"]) == (0, True), ready


async def command_at(node, run, *arguments):
    return await run(*arguments, "--url", node.url, "--token", node.token())


async def test_the_old_issuer_makes_a_key_that_an_old_node_accepts(start_kind, keys):
    await make.succeed(run_command("key", "issue", "van-2", "--issuer", "issuer.key", cwd=keys))
    old = await start_kind(OLD)
    await old.prefetch(zoom=1)
    node = await start_kind(NEW, "van-2", upstream={"peers": [old.url]})
    assert (await node.prefetch(zoom=1))["tiles_from_peers"] == 4


async def test_an_old_key_for_tiles_only_still_sends_no_job(start_kind):
    device = await start_kind(NEW)
    boat = await start_kind(OLD, "boat-7", station={"enable": ["fleet"], "nodes": [device.url]})
    (listed,) = (await boat.get("/api/v1/devices")).json["devices"]
    job = {"bbox": [1, 1, 2, 2], "min_zoom": 0, "max_zoom": 0, "device_ids": [listed["id"]]}
    (answer,) = (await boat.post("/api/v1/fleet/jobs", job)).json["devices"]
    assert (answer["state"], (await device.get("/api/v1/jobs")).json["jobs"]) == ("refused", [])
