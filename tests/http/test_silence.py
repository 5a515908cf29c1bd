"""A link that drops everything, on real sockets. A socket filter plays the link."""

import asyncio
import ctypes
import socket
import struct

import pytest

from satcached.base.errors import Unreachable
from satcached.config.settings import UpstreamConfig
from satcached.config.units import Duration
from satcached.http import connector, metered_socket
from satcached.http.client import HttpClient
from tests.support.upstream import Reply

SO_ATTACH_FILTER = 26
DROP_ALL = ctypes.create_string_buffer(struct.pack("HBBI", 6, 0, 0, 0))


def go_deaf(sock):
    program = struct.pack("HP", 1, ctypes.addressof(DROP_ALL))
    sock.setsockopt(socket.SOL_SOCKET, SO_ATTACH_FILTER, program)


@pytest.fixture
async def ask(monkeypatch):
    monkeypatch.setattr(connector, "CHECK_EVERY_S", 0.05)
    monkeypatch.setattr(connector, "START_PROBES_AFTER_S", 0.1)
    monkeypatch.setattr(connector, "SILENT_AFTER_S", 0.3)
    monkeypatch.setattr(connector, "PROBE_EVERY_S", 0)
    monkeypatch.setattr(metered_socket, "PROBE_EVERY_S", 1)
    client = HttpClient(UpstreamConfig(timeout=Duration(4)))
    yield lambda url, meter=lambda size: None: client.ask(url, {}, meter)
    await client.close()


async def test_a_connection_that_is_never_answered(ask):
    spent = []
    with socket.create_server(("127.0.0.1", 0)) as listener:
        go_deaf(listener)
        url = f"http://127.0.0.1:{listener.getsockname()[1]}"
        with pytest.raises(Unreachable, match="No packet") as failure:
            await ask(url, spent.append)
        assert failure.value.reason == "link-down"
        assert sum(spent) in (60, 120)
        with pytest.raises(TimeoutError):  # the next try is given longer
            await asyncio.wait_for(ask(url), 0.6)


async def test_a_kept_connection_that_falls_silent(ask, upstream):
    upstream.every = lambda request, connection: go_deaf(connection) or Reply(200)
    await ask(upstream.base)
    upstream.every = None
    with pytest.raises(Unreachable, match="No packet"):
        await ask(upstream.base)


async def test_silence_in_the_middle_of_an_answer(ask, upstream):
    def half(request, connection):
        go_deaf(connection)
        return Reply(200, b"half", {"Content-Length": 8})

    upstream.every = half
    with pytest.raises(Unreachable, match="No packet"):
        await ask(upstream.base)


async def test_a_server_that_thinks_is_not_silent_and_is_not_probed_afterwards(
    ask, upstream, monkeypatch
):
    monkeypatch.setattr(connector, "SILENT_AFTER_S", 1.5)
    upstream.hold()
    asyncio.get_running_loop().call_later(2.2, upstream.release)
    spent = []
    assert (await ask(upstream.base, spent.append)).status == 404
    await asyncio.sleep(1.2)
    spent.clear()
    upstream.stop()
    await asyncio.sleep(0.1)
    assert 0 < sum(spent) <= 3 * 52  # a late ACK and the closing; a probe would add two packets
