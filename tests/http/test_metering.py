"""What the HTTP client meters, and how it ends connections."""

import asyncio
import contextlib
import os
import socket
import ssl

import pytest
import trustme
import uvloop

from satcached.base.errors import BadTile, LinkChanged, NoAnswer, Unreachable
from satcached.base.meter import RoutedMeter
from satcached.config.settings import UpstreamConfig
from satcached.http import metered_socket
from satcached.http.client import HandshakeFailed, HttpClient
from satcached.links.health import SourceHealth
from satcached.sources.kinds.mirrors import Mirrors
from tests.support.clock import FakeClock
from tests.support.node import until
from tests.support.upstream import Reply


class Meter(RoutedMeter):
    def __init__(self, most_connections=99):
        self.cost, self.addresses, self._most = 0, [], most_connections

    def __call__(self, size):
        self.cost += size

    def connecting(self, address):
        self.addresses.append(address)
        if len(self.addresses) > self._most:
            raise LinkChanged


@pytest.fixture
async def client():
    made = HttpClient(UpstreamConfig())
    yield made
    await made.close()


def untrusted(upstream):
    upstream.tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    trustme.CA().issue_cert("127.0.0.1").configure_cert(upstream.tls)
    return upstream.base + "/1/0/0"


async def test_a_kept_connection_is_metered_to_its_last_user(client, upstream):
    first, second = Meter(), Meter()
    await client.ask(upstream.base + "/1/0/0", {}, first)
    paid = first.cost
    await client.ask(upstream.base + "/1/0/0", {}, second)
    assert upstream.is_cost(first.cost + second.cost)
    assert (first.addresses, second.addresses) == (["127.0.0.1"], [])
    before = second.cost
    upstream.stop()
    await until(lambda: second.cost >= before + 2 * 52)  # its FIN, and our reset
    assert first.cost == paid


async def test_bytes_are_metered_before_the_answer_ends(client, upstream):
    def half(request, connection):
        connection.sendall(b"HTTP/1.1 200 OK\r\nContent-Length: 9000\r\n\r\n" + bytes(5000))
        connection.recv(1)

    upstream.every, meter = half, Meter()
    asking = asyncio.create_task(client.ask(upstream.base, {}, meter))
    await until(lambda: meter.cost > 5000)
    await client.close()
    with pytest.raises(NoAnswer):
        await asking


async def test_an_oversized_answer_costs_what_the_kernel_took(client, upstream):
    upstream.every, meter = Reply(200, bytes(30_000)), Meter()
    with pytest.raises(BadTile, match="is over"):
        await client.ask(upstream.base, {}, meter, limit=1000)
    assert 30_000 < meter.cost < 33_000


async def test_a_system_without_counters_gets_an_estimate(client, upstream, monkeypatch):
    monkeypatch.setattr(metered_socket, "read_counters", lambda sock: None)
    upstream.tile_size, meter = 16_000, Meter()
    await client.ask(upstream.base + "/1/0/0", {}, meter)
    assert 1.05 < meter.cost / upstream.wire_bytes < 1.1


@pytest.mark.parametrize(("host", "cost"), [("127.0.0.1", 60 + 40), ("[::1]", 80 + 60)])
async def test_a_refused_connection_costs_two_packets(client, host, cost):
    with socket.socket(socket.AF_INET6 if "[" in host else socket.AF_INET) as closed:
        try:
            closed.bind((host.strip("[]"), 0))
        except OSError:
            pytest.skip("no IPv6 here")
        with pytest.raises(Unreachable, match="refused"):
            await client.ask(f"http://{host}:{closed.getsockname()[1]}", {}, meter := Meter())
    assert meter.cost == cost


async def test_a_name_lookup_is_estimated(client, upstream, monkeypatch):
    look_up, meter = socket.getaddrinfo, Meter()
    monkeypatch.setattr(socket, "getaddrinfo", lambda _, *rest: look_up("127.0.0.1", *rest))
    await client.ask(f"http://tiles.test:{upstream.port}/1/0/0", {}, meter)
    assert upstream.is_cost(meter.cost - 252)
    assert not upstream.is_cost(meter.cost)


async def test_a_tunnel_that_the_proxy_refuses_is_metered(upstream):
    client, meter = HttpClient(UpstreamConfig(proxy=upstream.base)), Meter()
    with pytest.raises(Unreachable, match="proxy answered 501"):
        await client.ask("https://127.0.0.1:1/", {}, meter)
    await client.close()
    assert 600 < meter.cost < 1600


@pytest.mark.parametrize("run", [asyncio.run, uvloop.run])
def test_all_that_passes_through_a_tunnel_is_metered(upstream, tmp_path, run):
    authority, passed, meter = trustme.CA(), [], Meter()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    upstream.tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(upstream.tls)

    async def copy(reader, writer):
        with contextlib.closing(writer), contextlib.suppress(OSError):
            while data := await reader.read(65536):
                passed.append(len(data))
                writer.write(data)

    async def tunnel(reader, writer):
        passed.append(len(await reader.readuntil(b"\r\n\r\n")))
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", upstream.port)
        writer.write(b"HTTP/1.1 200 OK\r\n\r\n")
        await asyncio.gather(copy(reader, far_writer), copy(far_reader, writer))

    async def ask_twice():
        async with await asyncio.start_server(tunnel, "127.0.0.1") as server:
            proxy = f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}"
            client = HttpClient(UpstreamConfig(proxy=proxy, ca_file=str(tmp_path / "ca.pem")))
            for _ in range(2):
                assert (await client.ask(upstream.base + "/1/0/0", {}, meter)).status == 200
            await client.close()

    run(ask_twice())
    assert upstream.connections == 1
    assert 52 * len(passed) < meter.cost - sum(passed) < 52 * (2 * len(passed) + 8)


async def test_a_change_of_link_comes_out_unchanged_even_after_a_redirect(
    client, upstream, make_upstream
):
    other = make_upstream()
    upstream.every = Reply(302, headers={"Location": other.base})
    with pytest.raises(LinkChanged):
        await client.ask(upstream.base, {}, refusing := Meter(0))
    with pytest.raises(LinkChanged):
        await client.ask(upstream.base, {}, Meter(1))
    assert (refusing.cost, upstream.connections, other.connections) == (0, 1, 0)


async def test_closing_resets_a_handshake_and_leaves_no_descriptor(client):
    loop = asyncio.get_running_loop()
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.setblocking(False)
        before = len(os.listdir("/proc/self/fd"))  # noqa: PTH208
        url = f"https://127.0.0.1:{listener.getsockname()[1]}"
        asking = asyncio.create_task(client.ask(url, {}, meter := Meter()))
        with (await loop.sock_accept(listener))[0] as accepted:
            hello = await loop.sock_recv(accepted, 9999)
            await client.close()
            with pytest.raises(ConnectionResetError):
                accepted.recv(1)
        with pytest.raises(NoAnswer):
            await asking
        assert meter.cost > len(hello) + 172
        assert len(os.listdir("/proc/self/fd")) <= before  # noqa: PTH208


async def test_failed_handshakes_with_every_mirror_are_metered_and_summed(client, upstream):
    url, meter = untrusted(upstream), Meter()
    with pytest.raises(HandshakeFailed) as failure:
        await Mirrors(3).ask(0, lambda host, on_head: client.ask(url, {}, meter))
    assert failure.value.cost == meter.cost > 3 * 1500


@pytest.mark.parametrize("cost", [800, 2500, 7000, 20_000])
def test_failed_handshakes_cost_under_200_kb_a_day(cost):
    clock, spent = FakeClock(frozen=True), [0, 0, 0]
    health = SourceHealth(clock.wall)
    while (now := clock.monotonic()) < 3 * 86400:
        spent[int(now // 86400)] += cost
        health.failed(Unreachable("TLS"), now, now, cost)
        clock.advance(health.delay(now))
    assert 50_000 < min(spent) <= max(spent) < 200_000


@pytest.mark.parametrize("event", ["clock", "reload"])
async def test_a_long_wait_after_failed_handshakes_ends_early(start, upstream, event):
    untrusted(upstream)
    node = await start()
    job_id = await node.submit()
    await node.job_when(job_id, waiting_for="link")
    [health] = [layer.fetcher.health for layer in node.services.layers.values()]
    while (wait := health.delay(node.clock.monotonic())) < 60 or health.probing:
        node.clock.advance(0 if health.probing else wait)
        node.services.links.current._wake()
        await asyncio.sleep(0.005)
    assert health.refusal(node.clock.monotonic()).retry_after <= 30
    spent = (await node.link())["used_total"]
    assert 25_000 < spent < 50_000
    if event == "clock":
        node.clock.set_wall(node.clock.wall() + 3600)
    else:
        health.probe_soon()
    assert health.delay(node.clock.monotonic()) == 0
