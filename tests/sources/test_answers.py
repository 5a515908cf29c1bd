import gzip
import hashlib
import io
import json
import time
import zlib
from email.utils import formatdate
from urllib.parse import parse_qs, quote, urlsplit

import pytest
from PIL import Image

from satcached.base.errors import BadStatus, BadTile, CredentialsRefused, Throttled, Unavailable
from satcached.config.settings import UpstreamConfig
from satcached.geo.tile import Tile
from satcached.http.client import Reply
from satcached.media.tile_data import Absent, CacheRules
from satcached.sources import response
from satcached.sources.kinds.google import GoogleSource
from tests.support import tiles
from tests.support import upstream as served

PNG, VECTOR = tiles.picture("PNG"), tiles.vector()
NOON, ONE = "Mon, 01 Jan 2001 12:00:00 GMT", "Mon Jan  1 13:00:00 2001"


async def meaning(status, body, sent=None, **config):
    reply = Reply(status, sent or {}, body)
    return await response.interpret(reply, conditional=False, config=UpstreamConfig(**config))


def json_error(code, message="Invalid token."):
    return json.dumps({"error": {"code": code, "message": message, "details": []}}).encode()


def wms(text):
    return (
        '<?xml version="1.0"?><!DOCTYPE ServiceExceptionReport SYSTEM "exception.dtd">'
        f'<ServiceExceptionReport version="1.1.1"><ServiceException code="LayerNotDefined">\n{text}'
        "</ServiceException></ServiceExceptionReport>"
    ).encode()


def ows(code):
    return (
        f'<ows:ExceptionReport><ows:Exception exceptionCode="{code}" locator="TILEROW">'
        "<ows:ExceptionText>Row 84 &gt; 3</ows:ExceptionText></ows:Exception></ows:ExceptionReport>"
    ).encode()


def s3(code, message="No"):
    return f"<Error><Code>{code}</Code><Message>{message}</Message></Error>".encode()


@pytest.mark.parametrize(
    ("status", "body", "encoding", "stored"),
    [
        (203, PNG, None, PNG),
        (200, PNG + bytes(4000), None, PNG + bytes(4000)),
        (200, zlib.compress(PNG), "deflate", PNG),
        (200, PNG, "gzip", PNG),
        (200, zlib.compress(VECTOR), None, gzip.compress(VECTOR, mtime=0)),
        (200, gzip.compress(gzip.compress(VECTOR, mtime=0)), "gzip", tiles.vector(gzipped=True)),
    ],
    ids=["203", "padded", "deflate", "wrong header", "zlib", "twice"],
)
async def test_a_tile_is_taken_as_it_comes(status, body, encoding, stored):
    headers = {"Content-Encoding": encoding} if encoding else {}
    assert (await meaning(status, body, headers)).data == stored


@pytest.mark.parametrize("plain", [PNG, VECTOR], ids=["png", "vector"])
async def test_a_blank_tile_is_known_when_gzipped(plain):
    packed = gzip.compress(plain)
    for listed in (plain, packed):
        assert await meaning(
            200, packed, blank_sha256=(hashlib.sha256(listed).hexdigest(),)
        ) == Absent(is_blank=True)


async def test_a_gzipped_empty_picture_is_no_vector_tile():
    answer = await meaning(200, gzip.compress(b""), {"Content-Type": "image/png"})
    assert answer == Absent(refusal="200 with an empty body")


@pytest.mark.parametrize(
    ("status", "body", "kind", "words"),
    [
        (498, b"", CredentialsRefused, "498"),
        (499, b"", CredentialsRefused, "499"),
        (200, json_error(498), CredentialsRefused, r"200 with error 498 \(Invalid token\)"),
        (200, gzip.compress(json_error(499)), CredentialsRefused, "499"),
        (400, json_error(498), CredentialsRefused, "498"),
        (200, json_error(429), Throttled, "wait"),
        (200, json_error(500, "Disk"), BadStatus, "Disk"),
        (200, wms("<![CDATA[No <roads>\n here]]>"), BadTile, "LayerNotDefined: No <roads> here"),
        (400, ows("InvalidParameterValue"), BadStatus, "InvalidParameterValue: Row 84 > 3"),
        (403, s3("SignatureDoesNotMatch"), BadStatus, "SignatureDoesNotMatch"),
        (403, s3("AccessDenied", "Request has expired"), CredentialsRefused, "expired"),
    ],
    ids=lambda value: "" if isinstance(value, bytes) else None,
)
async def test_an_error_is_told_in_the_servers_words(status, body, kind, words):
    with pytest.raises(kind, match=words):
        await meaning(status, body)


@pytest.mark.parametrize(
    ("status", "body", "refusal"),
    [
        (200, json_error(404), None),
        (200, ows("TileOutOfRange"), "200 TileOutOfRange"),
        (400, ows("TileOutOfRange"), "400 TileOutOfRange"),
        (404, ows("TileOutOfRange"), None),
        (403, s3("AccessDenied"), "403 AccessDenied"),
        (404, s3("NoSuchKey"), None),
        (404, s3("NoSuchBucket"), "404 NoSuchBucket: No"),
    ],
)
async def test_ways_to_say_that_there_is_no_tile(status, body, refusal):
    assert await meaning(status, body) == Absent(refusal=refusal)


async def test_no_secret_is_quoted(tmp_path):
    (tmp_path / "key").write_text("file/k+y")
    (tmp_path / "token").write_text("tokenfile")
    secrets = ["file/k+y", quote("file/k+y", safe=""), "tokenfile", "pa$$w", "inquery", "inpath77"]
    secrets += ["inheader", "proxypw", "dXNlcjpwYSQkdw==", "odd name"]
    unknown = "at http://other/far1/0 ?x=far2 apikey=far3 " + "far4" * 8
    with pytest.raises(BadTile) as caught:
        await meaning(
            200,
            wms(f"roads {' '.join(secrets)} {unknown}\x1b\n" + "long " * 900),
            url="http://user:pa%24%24w@host/inpath77/wms?LAYERS=roads&key=inquery&u=odd+name",
            key_file=tmp_path / "key",
            token_file=tmp_path / "token",
            headers={"X-Key": "Token inheader"},
            proxy="http://me:proxypw@proxy",
        )
    said = str(caught.value)
    assert [secret for secret in (*secrets, "far") if secret in said] == []
    assert ("roads" in said, "long" in said, said.isprintable(), len(said) < 300) == (True,) * 4


@pytest.mark.parametrize(("ahead_s", "wait_s"), [(300, 300), (-300, 10), (1e6, 6 * 3600)])
def test_retry_after_as_a_date_with_no_date(ahead_s, wait_s):
    reply = Reply(429, {"Retry-After": formatdate(time.time() + ahead_s, usegmt=True)}, b"")
    assert response.retry_after(reply) == pytest.approx(wait_s, abs=5)


@pytest.mark.parametrize(
    ("control", "others", "rules"),
    [
        ('Public, Max-Age="600"', {"Age": "100", "Expires": "0"}, CacheRules(600, 100)),
        ("max-age=600, s-maxage=900", {}, CacheRules(900)),
        ("private, max-age=600, s-maxage=900", {}, CacheRules(600)),
        ('no-cache="Set-Cookie, no-store", max-age=600', {}, CacheRules(600)),
        ("no-cache, max-age=600", {}, CacheRules(0)),
        ("no-store", {}, CacheRules(0, no_store=True)),
        ("max-age=-1", {}, CacheRules(0)),
        ("max-age=" + "9" * 500, {}, CacheRules(365 * 86400)),
        ("public", {"Expires": ONE, "Date": NOON}, CacheRules(3600)),
        ("public", {"Expires": "0"}, CacheRules(0)),
        ("public", {}, CacheRules()),
    ],
)
def test_cache_headers(control, others, rules):
    assert response.cache_rules_of({"Cache-Control": control} | others) == rules


class Google:
    def __init__(self):
        self.refusal, self.viewports = None, []

    def __call__(self, request, connection):
        if self.refusal:
            return self.refusal
        if "createSession" in request.path:
            return served.Reply(200, b'{"session": "abc"}')
        if request.path.startswith("/tile/v1/viewport"):
            self.viewports.append(parse_qs(urlsplit(request.path).query))
            credit = f"Imagery ©2026 Airbus, <Owner {len(self.viewports)}>"
            return served.Reply(200, json.dumps({"copyright": credit}).encode())
        return served.Reply(200, tiles.jpeg(), {"Cache-Control": "private, max-age=600"})


@pytest.fixture
def google_config(upstream, tmp_path):
    upstream.every = Google()
    (tmp_path / "key").write_text("s3cret")
    return {"preset": "google", "url": upstream.base, "key_file": str(tmp_path / "key")}


async def test_google_is_obeyed_and_credited(start, upstream, google_config):
    node = await start(upstream=google_config)
    for x in (0, 1, 200):
        control = (await node.tile(8, x, 0)).headers["Cache-Control"]
        assert control.startswith(("private, max-age=59", "private, max-age=600"))
    assert [(v["zoom"], v["west"]) for v in upstream.every.viewports] == [
        (["8"], ["-179.999900"]),
        (["8"], ["90.000000"]),
    ]
    credit = "Google Maps | Imagery ©2026 Airbus, Owner 1, Owner 2"
    assert (await node.layers())["default"]["attribution"] == credit
    await node.restart()
    assert (await node.layers())["default"]["attribution"] == credit


async def test_google_is_given_longer_and_longer_and_its_refusals_are_named(
    upstream, google_config, tmp_path
):
    source = GoogleSource(UpstreamConfig(**google_config | {"key_file": tmp_path / "key"}))

    async def refused(code, message):
        upstream.every.refusal = served.Reply(code, json_error(code, message))
        with pytest.raises(Unavailable) as caught:
            await source.get(Tile(1, 0, 0), None, lambda size: None)
        upstream.every.refusal = None
        return caught.value

    for least_s in (2, 4, 8):
        assert least_s <= (await refused(429, "Per day")).retry_after <= least_s * 1.25
    answer = await source.get(Tile(1, 0, 0), None, lambda size: None)
    assert Image.open(io.BytesIO(answer.data)).format == "JPEG"
    assert (await refused(403, "rateLimitExceeded")).retry_after < 4
    assert "European" in str(await refused(403, "not available for your account and region."))
    assert "Billing is off for ***" in str(await refused(403, "Billing is off for s3cret"))
    await source.close()
