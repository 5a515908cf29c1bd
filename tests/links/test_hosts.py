"""Many layers of one host open about as many connections as one does."""

from satcached.links import link
from satcached.links.flow import Flow
from satcached.links.health import SourceHealth
from satcached.links.hosts import HostRequests
from tests.support.node import until


def test_a_source_that_hangs_leaves_the_others_their_share():
    hosts, hanging, other = HostRequests(), Flow(SourceHealth()), Flow(SourceHealth())
    for flow in (hanging, other):
        flow.set_host("tiles.example")
        while hosts.has_room(flow, 8):
            flow.begin_request(0)
            hosts.begin(flow.host, flow)
    assert (hanging.in_flight, other.in_flight) == (8, 4)


async def test_layers_share_a_hosts_connections_but_not_its_keys(start, upstream, monkeypatch):
    monkeypatch.setattr(link, "UNPACED_CONNECTIONS", 4)
    names = [f"layer{number}" for number in range(6)]
    tables = {
        f"layers.{name}": {"url": f"{upstream.url}?of={name}", "headers": {"X-Key": name}}
        for name in names
    }
    node = await start(**tables)
    assert (await node.prefetch(3, layers=names))["status"] == "completed"
    assert upstream.connections <= 4
    assert all(r.path.endswith(r.headers["X-Key"]) for r in upstream.requests)
    assert upstream.is_cost((await node.link())["used_today"])

    upstream.hold()
    job_id, before = await node.submit(2, layers=names), len(upstream.requests)

    def all_have_asked():
        node.clock.advance(3)  # a layer that stalls lets the next one start
        return len({r.headers["X-Key"] for r in upstream.requests[before:]}) == len(names)

    await until(all_have_asked)
    assert len(upstream.requests) - before <= 4 + len(names)
    await node.patch("/api/v1/link", {"offline": True})
    upstream.release()
    await node.patch("/api/v1/link", {"offline": False})
    assert (await node.finished_in_time(job_id))["status"] == "completed"
