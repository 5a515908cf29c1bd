"""Commands wait for a daemon that is just starting, and not for ever."""

import asyncio
import socket

import pytest
from click.testing import CliRunner

from satcached.cli.commands import satcached
from satcached.cli.support import client


class Pauses:
    """In place of the `time` module: a pause moves the clock, and may let something happen."""

    def __init__(self, meanwhile=lambda: None):
        self.now, self._meanwhile = 0, meanwhile

    def monotonic(self):
        return self.now

    def sleep(self, seconds):
        self.now += seconds
        self._meanwhile()


def run(node, *arguments):
    return CliRunner().invoke(satcached, [*arguments, "--config", str(node.config_path)])


@pytest.fixture
def closed_port():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        yield unused.getsockname()[1]


@pytest.mark.parametrize("is_first_start", [True, False])
async def test_a_command_that_comes_before_the_daemon_waits(node, monkeypatch, is_first_start):
    await node.stop()
    if is_first_start:
        (node.folder / "secret").unlink()
    loop = asyncio.get_running_loop()
    pauses = Pauses(lambda: asyncio.run_coroutine_threadsafe(node.start(), loop).result())
    monkeypatch.setattr(client, "time", pauses)
    ended = await asyncio.to_thread(run, node, "prefetch", "--bbox", "1,1,2,2", "--zoom", "3")
    assert (ended.exit_code, pauses.now) == (0, client.START_POLL_S), ended.output
    assert len((await node.get("/api/v1/jobs")).json["jobs"]) == 1


@pytest.mark.parametrize(
    ("has_secret", "cause"), [(True, "within 5 s (Connection refused)"), (False, "secret: No such")]
)
async def test_with_no_daemon_it_fails_after_the_stated_time(
    make_node, monkeypatch, closed_port, has_secret, cause
):
    node = make_node(server={"listen": f"127.0.0.1:{closed_port}"})
    if has_secret:
        node.token()
    monkeypatch.setattr(client, "time", pauses := Pauses())
    ended = run(node, "status")
    assert (ended.exit_code > 0, ended.stderr.count("\n")) == (True, 1)
    assert cause in ended.stderr and "start `satcached serve`" in ended.stderr
    assert pauses.now == pytest.approx(5, abs=0.1)


async def test_only_a_start_is_waited_for(node, monkeypatch):
    monkeypatch.setattr(client, "time", pauses := Pauses())
    assert "not a JWT" in (await asyncio.to_thread(run, node, "status", "--token", "junk")).stderr
    talking = client.Client(node.config_path, None, None)
    await asyncio.to_thread(talking.get, "/api/v1/status")
    await node.stop()
    with pytest.raises(client.NoDaemon, match=r"\d \(Connection refused"):
        talking.get("/api/v1/status")
    (node.folder / "secret").write_text("short")
    assert (run(node, "status").exit_code, pauses.now) == (78, 0)
