"""Requests as real clients write them, on the fast path and through aiohttp."""

import asyncio
from email.utils import parsedate_to_datetime

import pytest
from msgspec import Struct

from satcached.api.server.query import decode_query
from satcached.base.errors import Invalid
from tests.api.test_fastpath import fast_answers  # noqa: F401
from tests.support import tiles
from tests.support.programs import run
from tests.support.wire import Wire, request


@pytest.fixture(params=[True, False], ids=["fast", "aiohttp"])
async def node(request, start):
    node = await start(server={"fast_path": request.param})
    await node.prefetch(zoom=1)
    node.is_fast = request.param
    return node


async def ask(node, path, *headers, **options):
    async with await Wire.open(node.url) as wire:
        return await wire.ask(request(path, *headers, **options))


async def test_slashes_and_scales_give_the_stored_tile(node, fast_answers):  # noqa: F811
    paths = ["//tiles/1/0/1", "/tiles//1///0//1.jpg", "//layers//default//tiles/1/0/1@2x"]
    paths += ["/tiles/1/0/1@2x.png", "/tiles/1/0/1%402x.png", "/tiles/1/0/1@1.5x"]
    async with await Wire.open(node.url) as wire:
        for path in paths * 2:
            assert (await wire.ask(request(path))).body == tiles.jpeg(1, 0, 1), path
    assert len(fast_answers) == 2 * len(paths) * node.is_fast
    for path in ("/raster-tiles//1/0/1@2x.jpg", "http://localhost//tiles/1/0/1"):
        assert (await ask(node, path)).body == tiles.jpeg(1, 0, 1), path
    for wrong in ("1@", "1@2", "@2x1", "1@2x0", "1@2x@2x", "1.png@2x"):
        assert (await ask(node, f"/tiles/1/0/{wrong}")).status == 400, wrong


async def test_slashes_change_neither_access_nor_the_query(node):
    token = f"Authorization: Bearer {node.token()}"
    narrow = f"Authorization: Bearer {node.token(tiles_only=True)}"
    for path in ("//api/v1/jobs", "/api//v1//jobs"):
        answers = [await ask(node, path, *headers) for headers in ([], [narrow], [token])]
        assert [answer.status for answer in answers] == [401, 403, 200]
    assert (await ask(node, "//tiles/1/0/0", "Via: proxy")).status == 401
    assert "a%2F%2Fb" in (await ask(node, "//tiles.json?fallback=a//b")).json["tiles"][0]


class Query(Struct):
    lat: float | None = None
    zoom: int = 0
    name: str = ""


@pytest.mark.parametrize(
    "text", [".5", "-.5", "5.", "+5", " 5", "1e-3", "1E+1", "05", "-05.50", "5.e0", "00", "-0"]
)
def test_a_number_is_read_as_python_reads_it_and_text_is_kept(text):
    decoded = decode_query([("lat", text), ("name", text)], Query, None)
    assert decoded == Query(lat=float(text), name=text)


@pytest.mark.parametrize(
    "pair",
    [("lat", text) for text in ("", ".", "-", "1,5", "1 5", "+-5", "nan", "1e999", "1_0", "0x1")]
    + [("zoom", ".5")],
)
def test_what_is_no_number_is_refused(pair):
    with pytest.raises(Invalid, match=pair[0]):
        decode_query([pair], Query, None)


async def test_routes_take_those_numbers(node):
    token = f"Authorization: Bearer {node.token()}"
    path = "/api/satellite/tiles/latlon?lat=.5&lon=+1e+1&zoom=01"
    found = (await ask(node, path, token)).json
    assert found == (await node.get("/api/satellite/tiles/latlon?lat=0.5&lon=10&zoom=1")).json
    assert found["zoomLevel"] == 1
    assert (await ask(node, "/api/v1/jobs?limit=5.", token)).status == 200


async def test_curl_is_told_of_local_hosts_which_then_allows_it(node):
    async def curl(host, *more):
        arguments = ("-s", "--noproxy", "*", "-w", "%{http_code}", "-H", f"Host: {host}", *more)
        return await asyncio.to_thread(run, "curl", *arguments, f"{node.url}//tiles/1/0/0@2x")

    names = ["0.0.0.0", "localhost.", "host.docker.internal"]
    for name in names:
        said = await curl(f"{name}:8470")
        assert said.endswith("401") and name in said and "auth.local_hosts" in said
    await node.restart(auth={"local_hosts": names})
    for name in names:
        assert await curl(f"{name.upper()}:8470", "-o", "/dev/null") == "200"
    assert (await curl("host.docker.internal.example")).endswith("401")
    proxied = await curl(names[0], "-H", "X-Real-IP: 10.0.0.1")
    assert proxied.endswith("401") and "x-real-ip" in proxied and "local_hosts" not in proxied


async def test_the_private_network_preflight_is_granted_and_opens_no_route(node):
    asking = ["Origin: https://maps.example", "Access-Control-Request-Method: GET"]
    private = "Access-Control-Request-Private-Network: true"
    for more, allowed in (([], None), ([private], "true")):
        answer = await ask(node, "/tiles/1/0/0", *asking, *more, method="OPTIONS")
        assert answer.headers.get("Access-Control-Allow-Private-Network") == allowed
    assert (await ask(node, "/api/v1/jobs", *asking, private)).status == 401


async def test_a_refusal_before_aiohttp_has_a_date(node):
    for header, status in (("Bad Name: x", 400), ("X: " + "a" * 20_000, 431)):
        answer = await ask(node, "/tiles/1/0/0", header)
        assert answer.status == status and parsedate_to_datetime(answer.headers["Date"]).tzinfo


@pytest.mark.parametrize(
    ("headers", "stays_open"),
    [
        (["Proxy-Connection: Keep-Alive"], True),
        (["Proxy-Connection: close"], False),
        (["Proxy-Connection: a, close"], False),
        (["Proxy-Connection: Close", "Connection: keep-alive"], False),
        (["Proxy-Connection: keep-alive", "Connection: close"], False),
    ],
)
async def test_proxy_connection_counts_as_connection(node, headers, stays_open):
    async with await Wire.open(node.url) as wire:
        first = await wire.ask(request("/tiles/1/0/0", *headers))
        assert (first.status, first.headers.get("Connection") != "close") == (200, stays_open)
        second = await wire.ask(request("/tiles/1/0/1"))
        assert (second and second.status) == (200 if stays_open else None)


async def test_curl_is_led_to_the_page_through_any_slashes(node):
    for path in ("//ui", "/ui//", "/ui///"):
        page = await asyncio.to_thread(run, "curl", "-sL", "--noproxy", "*", node.url + path)
        assert "<title>satcached" in page, path
