import asyncio
import gzip
import hashlib
import json
from urllib.parse import parse_qs, urlsplit

import pytest

from satcached.base.errors import BadTile, ConfigError, CredentialsRefused, Throttled, Unreachable
from satcached.config.settings import UpstreamConfig
from satcached.config.units import Duration
from satcached.geo.tile import Tile
from satcached.media.tile_data import Absent
from satcached.sources.factory import open_source
from tests.support import tiles
from tests.support import upstream as faults
from tests.support.upstream import FakeUpstream, Reply

TILE = Tile(3, 5, 2)


@pytest.fixture
async def source(upstream):
    opened = []

    def make(**settings):
        opened.append(open_source(UpstreamConfig(**{"url": upstream.url} | settings)))
        return opened[-1]

    yield make
    for one in opened:
        await one.close()


@pytest.fixture
def key_file(tmp_path):
    path = tmp_path / "key"
    path.write_text("s3cret\r\n", encoding="utf-8-sig")
    return path


def fetch(source, tile=TILE, validators=None, meter=lambda size: None):
    return source.get(tile, validators, meter)


async def test_placeholders_headers_and_credentials(source, upstream, key_file):
    upstream.every = Reply(200, tiles.jpeg())
    url = upstream.base + "/{s}/{z}-{x}-{y}-{-y}-{q}?k={key}"
    made = source(url=url, key_file=key_file, token_file=key_file, headers={"X-Key": "k {key}"})
    await fetch(made)
    key_file.write_text("renewed")
    await fetch(made)
    first, second = upstream.requests
    assert first.path == "/b/3-5-2-5-121?k=s3cret"
    assert (first.headers["X-Key"], first.headers["Authorization"]) == ("k s3cret", "Bearer s3cret")
    assert first.headers["User-Agent"].startswith("satcached/")
    assert second.headers["Authorization"] == "Bearer renewed"


NOT_TILES = {
    "html": Reply(200, b"<html>Log in</html>", {"Content-Type": "image/jpeg"}),
    "short-jpeg": Reply(200, tiles.noise("JPEG")[:-200]),
    "short-png": Reply(200, tiles.noise("PNG")[:-12]),
    "short-webp": Reply(200, tiles.noise("WEBP")[:-200]),
    "short-vector": Reply(200, tiles.vector()[:-2]),
    "gzipped-html": Reply(200, gzip.compress(b"<html>")),
    "oversized": Reply(200, tiles.jpeg() + bytes(2_000_000)),
    "gzip-bomb": Reply(200, gzip.compress(bytes(50_000_000)), {"Content-Encoding": "gzip"}),
    "pixel-bomb": Reply(200, tiles.picture("PNG", side=2100)),
    "partial": Reply(206, tiles.jpeg()),
    "unasked-304": Reply(304),
    "500": Reply(500),
    "redirect-loop": Reply(302, headers={"Location": "/3/5/2.jpg"}),
    "redirect-to-file": Reply(302, headers={"Location": "file:///tile.jpg"}),
    "cut-off": faults.cut_off,
    "reset": faults.reset,
    "hang": faults.hang,
    "trickle": faults.trickle,
    "endless": faults.endless,
}


@pytest.mark.parametrize("case", NOT_TILES)
async def test_only_a_whole_tile_is_accepted(source, upstream, key_file, case):
    upstream.every = NOT_TILES[case]
    timeout = Duration(0.2 if case in ("hang", "trickle") else 30)
    spent = []
    with pytest.raises(BadTile) as refusal:
        made = source(url=upstream.url + "?k={key}", key_file=key_file, timeout=timeout)
        await fetch(made, meter=spent.append)
    assert "s3cret" not in str(refusal.value)
    assert 0 < sum(spent) < 40_000_000  # what the kernel has buffered is counted too
    assert len(upstream.requests) <= 6


@pytest.mark.parametrize(
    "reply",
    [
        Reply(404),
        Reply(204),
        Reply(200, tiles.jpeg(), {"X-VE-Tile-Info": "no-tile"}),
        Reply(200, tiles.jpeg(), {"blank-tile": "true"}),
        Reply(200, tiles.picture("PNG")),
        Reply(404, headers={"X-Tile-Status": "absent"}),
    ],
)
async def test_the_ways_of_saying_no_imagery(source, upstream, reply):
    upstream.every = reply
    blank = hashlib.sha256(tiles.picture("PNG")).hexdigest().upper()
    is_blank = reply.body == tiles.picture("PNG")
    assert await fetch(source(blank_sha256=(blank,))) == Absent(is_blank=is_blank)


DATES = {"Date": "Thu, 01 Jan 2015 00:00:00 GMT", "Retry-After": "Thu, 01 Jan 2015 00:02:00 GMT"}


@pytest.mark.parametrize(
    ("reply", "kind", "wait"),
    [
        (Reply(429, headers={"Retry-After": "7"}), Throttled, 7),
        (Reply(503, headers=DATES), Throttled, 120),
        (Reply(429, headers={"Retry-After": "9" * 400}), Throttled, 6 * 3600),
        (Reply(401), CredentialsRefused, 30),
        (Reply(404, headers={"X-Tile-Status": "link-down"}), Unreachable, 5),
    ],
)
async def test_faults_of_the_link_blame_no_tile(source, upstream, reply, kind, wait):
    upstream.every = reply
    with pytest.raises(kind) as fault:
        await fetch(source())
    assert fault.value.retry_after == wait


async def test_gzip_transport_is_undone_and_every_byte_is_metered(source, upstream):
    upstream.every = Reply(200, gzip.compress(tiles.jpeg()), {"Content-Encoding": "gzip"})
    spent = []
    assert (await fetch(source(), meter=spent.append)).data == tiles.jpeg()
    assert upstream.is_cost(sum(spent))


async def test_credentials_do_not_follow_a_redirect_to_another_origin(source, upstream, key_file):
    other = FakeUpstream()
    upstream.every = Reply(302, headers={"Location": other.base + "/3/5/2"})
    try:
        answer = await fetch(source(token_file=key_file, headers={"X-Key": "k"}))
    finally:
        other.stop()
    assert answer.data == other.tile(*TILE)
    assert not {"X-Key", "Authorization"} & set(other.requests[0].headers)


async def test_a_proxy_comes_from_the_config_or_the_environment(source, upstream, monkeypatch):
    url = "http://127.0.0.1:9/{z}/{x}/{y}"
    await fetch(source(url=url, proxy=upstream.base))
    monkeypatch.setenv("http_proxy", upstream.base)
    await fetch(source(url=url))
    await fetch(source(proxy=""))
    paths = [request.path for request in upstream.requests]
    assert paths == ["http://127.0.0.1:9/3/5/2"] * 2 + ["/3/5/2.jpg"]


@pytest.mark.parametrize(("preset", "max_zoom"), [("nasa-gibs", 8), ("usgs", 16)])
async def test_presets_put_the_row_before_the_column(source, preset, max_zoom):
    made = source(url=None, preset=preset)
    assert "/3/2/5" in made.server.url(TILE)
    assert (made.origin, made.extent.max_zoom) == (preset, max_zoom)


async def test_the_origin_holds_no_key_and_changes_only_with_the_imagery(source):
    def origin(path):
        return source(url="https://me:pw@tiles.example" + path).origin

    first = origin("/PATHKEY/{z}/{x}/{y}?style=a&api_key=one")
    assert first == origin("/PATHKEY/{z}/{x}/{y}?api_key=two&style=a")
    assert first != origin("/PATHKEY/{z}/{x}/{y}?style=b&api_key=one")
    assert not any(secret in first for secret in ("pw", "PATHKEY", "one"))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"url": "tiles.example/{z}/{x}/{y}"}, "http://"),
        ({"url": "http://t/{zooom}/{x}/{y}"}, r"did you mean \{z\}"),
        ({"url": "http://t/{z}/{x}"}, "needs"),
        ({"url": "http://t/{q}?k={key}"}, "key_file"),
        ({"headers": {"A": "b\r\nC: d"}}, "one line"),
        ({"preset": "google"}, "key_file is required"),
    ],
)
async def test_unusable_settings_are_refused(source, settings, message):
    with pytest.raises(ConfigError, match=message):
        source(**settings)


class Google:
    """The session flow and error bodies of the Map Tiles API."""

    def __init__(self, upstream):
        self.sessions = 0
        self.valid = None
        self._usual = upstream.usual

    def __call__(self, request, connection):
        query = {name: value for name, (value,) in parse_qs(urlsplit(request.path).query).items()}
        if query["key"] != "s3cret":
            return self.error(403, "forbidden")
        if request.path.startswith("/v1/createSession"):
            assert json.loads(request.body).keys() >= {"mapType", "language", "region"}
            self.sessions += 1
            self.valid = f"session-{self.sessions}"
            return Reply(200, json.dumps({"session": self.valid, "expiry": "1361828036"}).encode())
        if query["session"] != self.valid:
            return self.error(400, "expired")
        reasons = {20: (404, "notFound"), 21: (403, "rateLimitExceeded")}
        z = request.tile[0]
        return self.error(*reasons[z]) if z in reasons else self._usual(request)

    @staticmethod
    def error(code, reason):
        body = {"error": {"code": code, "errors": [{"domain": "global", "reason": reason}]}}
        return Reply(code, json.dumps(body).encode())


async def test_google_shares_one_session_and_one_renewal(source, upstream, key_file):
    google = upstream.every = Google(upstream)
    made = source(preset="google", url=upstream.base, key_file=key_file)
    for expected in (1, 2):
        answers = await asyncio.gather(*(fetch(made, Tile(4, x, 0)) for x in range(10)))
        assert [a.data for a in answers] == [upstream.tile(4, x, 0) for x in range(10)]
        assert google.sessions == expected
        google.valid = None
    assert await fetch(made, Tile(20, 0, 0)) == Absent()
    with pytest.raises(Throttled):
        await fetch(made, Tile(21, 0, 0))
    key_file.write_text("revoked")
    with pytest.raises(CredentialsRefused):
        await fetch(made)
