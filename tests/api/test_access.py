import jwt
import pytest

from satcached.api.server.access import is_local_peer
from satcached.base.errors import ConfigError


def signed(node, claims, *, key=None, algorithm="HS256"):
    key = key or (node.folder / "secret").read_text().strip()
    return jwt.encode(claims, None if algorithm == "none" else key, algorithm)


async def test_only_a_signed_token_that_expires_is_admitted(node):
    now = node.clock.wall()
    good = {"exp": now + 60}
    refused = [
        None,
        "junk",
        signed(node, {"exp": now - 1}),
        signed(node, {"sub": "never expires"}),
        signed(node, {"exp": float("inf")}),
        signed(node, good | {"nbf": now + 30}),
        signed(node, good, algorithm="none"),
        signed(node, good, algorithm="HS512"),
        signed(node, good, key="k" * 32),
    ]
    for token in refused:
        answer = await node.get("/api/v1/status", token=token)
        assert (answer.status, answer.headers["WWW-Authenticate"]) == (401, "Bearer"), token
    token = signed(node, good | {"iat": now + 10**6})
    assert (await node.get("/api/v1/status", token=token)).status == 200
    node.clock.advance(61)
    assert (await node.get("/api/v1/status", token=token)).status == 401


async def test_issuer_and_audience_are_checked_when_set(start):
    node = await start(auth={"issuer": "hq", "audience": "boat"})
    good = {"exp": node.clock.wall() + 60, "iss": "hq", "aud": "boat"}
    for change, status in [({}, 200), ({"iss": "x"}, 401), ({"aud": "x"}, 401)]:
        assert (await node.get("/api/v1/link", token=signed(node, good | change))).status == status
    assert (await node.get("/api/v1/link")).status == 200


async def test_a_tiles_token_reads_tiles_only_and_alone_may_be_in_the_url(start):
    node = await start(auth={"tiles": "nobody"})
    narrow = node.token(tiles_only=True)
    assert (await node.tile(0, 0, 0)).status == 401
    assert (await node.tile(0, 0, 0, token=narrow)).headers["Cache-Control"].startswith("private")
    assert (await node.tile(0, 0, f"0?token={narrow}")).status == 200
    assert (await node.tile(0, 0, f"0?token={node.token()}")).status == 401
    assert (await node.get("/api/v1/jobs", token=narrow)).status == 403
    assert (await node.get(f"/api/v1/jobs?token={node.token()}", token=None)).status == 401


@pytest.mark.parametrize(
    "headers",
    [{"X-Forwarded-For": "127.0.0.1"}, {"Forwarded": "for=x"}, {"Host": "localhost.example"}],
)
async def test_a_proxied_or_rebound_request_is_not_loopback(node, headers):
    assert (await node.tile(0, 0, 0)).status == 200
    assert (await node.tile(0, 0, 0, headers=headers)).status == 401
    await node.restart(auth={"tiles": "anyone"})
    assert (await node.tile(0, 0, 0, headers=headers)).status == 200


def test_only_loopback_peers_are_local():
    peers = ["127.0.0.1", "::1", "::ffff:127.0.0.1", "192.168.1.2", "::ffff:10.0.0.1"]
    assert [is_local_peer((peer, 1)) for peer in peers] == [True, True, True, False, False]


async def test_the_secret_is_made_private_and_a_short_one_is_refused(node):
    secret = node.folder / "secret"
    assert secret.stat().st_mode & 0o777 == 0o600
    secret.write_text("short\n")
    with pytest.raises(ConfigError, match="must hold 32"):
        await node.restart()
