"""Clients of one host share its connections, and nothing else."""

import asyncio
import ssl

import pytest
import trustme

from satcached.base.errors import LinkChanged, NoAnswer, Unreachable
from satcached.config.settings import UpstreamConfig
from satcached.http.client import HttpClient
from tests.http.test_metering import Meter
from tests.support.node import until
from tests.support.upstream import Reply


@pytest.fixture
async def make_client():
    made = []
    yield lambda **settings: made.append(HttpClient(UpstreamConfig(**settings))) or made[-1]
    for client in made:
        await client.close()


def ask(client, upstream, meter=lambda size: None, **headers):
    return client.ask(upstream.base + "/1/0/0", headers, meter)


async def test_a_connection_is_shared_but_no_cookie_key_or_cost(make_client, upstream):
    first, second, meters = make_client(), make_client(), (Meter(), Meter())
    upstream.every = Reply(200, bytes(5000), {"Set-Cookie": "session=1"})
    for _ in range(2):
        await ask(first, upstream, meters[0], Authorization="s3cret")
    upstream.every = Reply(200)
    for _ in range(2):
        await ask(second, upstream, meters[1])
    sent = [(r.headers["Authorization"], r.headers["Cookie"]) for r in upstream.requests]
    assert sent == [("s3cret", None), ("s3cret", "session=1"), (None, None), (None, None)]
    assert upstream.connections == 1
    assert meters[0].addresses == meters[1].addresses == ["127.0.0.1"]
    assert meters[1].cost < 1500 and upstream.is_cost(meters[0].cost + meters[1].cost)


async def test_nothing_is_sent_on_a_shared_connection_over_the_wrong_link(make_client, upstream):
    await ask(make_client(), upstream)
    second, meter = make_client(), Meter(most_connections=0)
    with pytest.raises(LinkChanged):
        await ask(second, upstream, meter)
    assert (meter.cost, len(upstream.requests)) == (0, 1)
    await ask(second, upstream)
    assert upstream.connections == 1


async def test_closing_ends_its_own_requests_and_retires_the_hosts_connections(
    make_client, upstream, make_upstream
):
    leaving, staying, other = make_client(), make_client(), make_upstream()
    await ask(staying, other)
    upstream.hold()
    asking = [asyncio.create_task(ask(client, upstream)) for client in (leaving, staying)]
    await until(lambda: len(upstream.requests) == 2)
    await leaving.close()
    with pytest.raises(NoAnswer):
        await asking[0]
    upstream.release()
    assert (await asking[1]).body == upstream.tile(1, 0, 0)
    await ask(staying, upstream)
    await ask(staying, other)
    assert (upstream.connections, other.connections) == (3, 1)


async def test_no_connection_is_shared_across_trust_or_proxies(make_client, upstream, tmp_path):
    authority, ca_file = trustme.CA(), tmp_path / "ca.pem"
    authority.cert_pem.write_to_path(ca_file)
    upstream.tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(upstream.tls)
    for _ in range(2):
        await ask(make_client(ca_file=ca_file), upstream)
    assert upstream.connections == 1
    proxied = make_client(ca_file=ca_file, proxy=f"http://127.0.0.1:{upstream.port}")
    trustme.CA().cert_pem.write_to_path(ca_file)
    for client in (make_client(), make_client(ca_file=ca_file), proxied):
        with pytest.raises((Unreachable, NoAnswer)):
            await ask(client, upstream)
    assert len(upstream.requests) == 2
