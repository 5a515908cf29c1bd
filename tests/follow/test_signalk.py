"""Signal K: the stream, the login, TLS, and the active route."""

import asyncio
import contextlib
import json
import ssl

import msgspec
import pytest
import trustme
from aiohttp import web
from aiohttp.test_utils import TestServer as Server

from satcached.follow.readers import signalk_route, transport
from satcached.follow.readers.signalk_route import UNREADABLE, Course, SignalKRoute, way_of
from tests.support.mutation import mutants
from tests.support.node import until
from tests.support.positions import POSITION, SELF, delta, followed, point, position, trouble

A, B, C, OFF = (-70.5, -33.86), (-70.4, -33.86), (-70.4, -33.8), (-70.45, -33.9)
ROUTE = {"feature": {"geometry": {"type": "LineString", "coordinates": [A, B, (*C, 0)]}}}


def course(previous, goal, href="/resources/routes/r1", **active):
    return {
        "activeRoute": {"href": href, **active} if active else None,
        "previousPoint": previous and {"position": point(*previous)},
        "nextPoint": goal and {"position": point(*goal)},
    }


class Boat:
    def __init__(self):
        self.course, self.token, self.streams = course(None, None), None, 0

    async def answer(self, request):
        if self.token and request.headers.get("Authorization") != f"Bearer {self.token}":
            raise web.HTTPUnauthorized
        if request.path.endswith("/moved"):
            raise web.HTTPFound("r1")
        if request.path != "/signalk/v1/stream":
            return web.json_response(ROUTE if request.path.endswith("/r1") else self.course)
        stream = web.WebSocketResponse()
        await stream.prepare(request)
        await stream.send_json({"self": SELF})
        assert (await stream.receive_json())["context"] == "vessels.self"
        self.streams += 1
        for second in range(2):
            await stream.send_str(delta(second))
        await stream.receive()
        return stream

    @contextlib.asynccontextmanager
    async def serving(self, tls=None):
        app = web.Application()
        app.router.add_get("/{path:.*}", self.answer)
        server = Server(app)
        await server.start_server(ssl=tls)
        try:
            yield f"127.0.0.1:{server.port}"
        finally:
            await server.close()


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(signalk_route, "POLL_S", 0.02)
    monkeypatch.setattr(transport, "FIRST_RETRY_S", 0.02)


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (course(A, B, pointIndex=1), [A, B, C]),
        (course(C, B, pointIndex=1, reverse=True), [C, B, A]),
        (course(OFF, C, pointIndex=0, reverse=True), [OFF, C, B, A]),
        (course(OFF, B, pointIndex=1), [A, OFF, B, C]),
        (course(C, C, pointIndex=10**30), [A, B, C]),
        (course(OFF, C, pointIndex=10**30), [A, B, C, OFF]),
        (course(A, C), [A, C]),
        (course(None, C), [POSITION, C]),
        (course(None, None), []),
    ],
)
def test_the_way_is_in_the_order_of_travel(given, expected):
    found = way_of(msgspec.convert(given, Course), msgspec.convert(ROUTE, SignalKRoute), POSITION)
    assert found == expected


def test_a_fuzzed_course_or_route_is_refused_or_on_the_globe():
    given, route = json.dumps(course(OFF, B, pointIndex=1)).encode(), json.dumps(ROUTE).encode()
    for one, other in [
        *((m, route) for m in mutants(given)),
        *((given, m) for m in mutants(route)),
    ]:
        with contextlib.suppress(*UNREADABLE):
            read = (
                msgspec.json.decode(one, type=Course),
                msgspec.json.decode(other, type=SignalKRoute),
            )
            assert all(abs(lon) <= 180 and abs(lat) <= 90 for lon, lat in way_of(*read, None))


async def test_the_route_follows_the_servers_course(start):
    async def has_length(km):
        route = (await followed(node))["route"]
        return (route and round(route["length_m"] / 1000)) == km

    async with (boat := Boat()).serving() as address:
        node = await start(follow={"position": f"signalk://{address}", "zooms": [9, 9]})
        assert await until(lambda: position(node)) == POSITION
        for boat.course, km in [
            (course(A, B, pointIndex=1), 16),
            (course(A, B, "/resources/routes/moved", pointIndex=1), 9),
            (course(A, C), 11),
            (course(None, None), None),
        ]:
            await until(lambda km=km: has_length(km))
        assert boat.streams == 1
        node.clock.advance(transport.SILENCE_S + 1)
        await until(lambda: boat.streams == 2)
        await asyncio.wait_for(node.stop(), 5)


async def test_a_token_can_be_put_right_while_it_runs(start, tmp_path):
    async def says(words):
        return words in await trouble(node)

    boat, file = Boat(), tmp_path / "token"
    boat.token = "right"
    async with boat.serving() as address:
        node = await start(follow={"position": f"signalk://{address}", "token_file": str(file)})
        await until(lambda: says(f"follow.token_file: {file}: No such file"))
        file.write_text("wrong")
        await until(lambda: says("HTTP 401; check `follow.token_file`"))
        file.write_text("\ufeffright\r\n")
        assert await until(lambda: position(node)) == POSITION
        await node.stop()


async def test_tls_checks_the_certificate(start_process, tmp_path, monkeypatch):
    authority, tls = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(tls)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    async with Boat().serving(tls) as address:
        node = await start_process(follow={"position": f"signalk+tls://{address}"})
        assert "not trusted" in await until(lambda: trouble(node))
        monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "ca.pem"))
        await node.restart()
        assert await until(lambda: position(node)) == POSITION
        await node.stop()
