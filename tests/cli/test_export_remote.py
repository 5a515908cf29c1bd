"""`export --url`, from a machine with no store and no secret."""

import asyncio
import json

import pytest
from click.testing import CliRunner

from satcached.api.routes.transfer import files
from satcached.base.errors import NoRoom
from satcached.cli.commands import satcached
from satcached.transfer.file_transfers import FileTransfers
from satcached.transfer.tasks import Progress
from tests.support.tile_files import read
from tests.support.upstream import Reply


@pytest.fixture
def laptop(tmp_path, monkeypatch):
    (folder := tmp_path / "laptop").mkdir()
    monkeypatch.chdir(folder)
    monkeypatch.setattr(
        "satcached.cli.commands.export._exit_cleanly_on_sigterm", lambda: None
    )  # a thread
    return folder


async def export(node, line, **env):
    where = [] if env else ["--url", node.url]
    arguments = ["export", *line.split(), *where, "--token", node.token()]
    return await asyncio.to_thread(CliRunner(env=env).invoke, satcached, arguments)


async def test_the_file_is_the_one_that_the_node_would_write(
    start, upstream, make_upstream, laptop
):
    node = await start(layers={"chart": {"url": make_upstream().url}})
    upstream.answers[1, 0, 0] = Reply(404)
    await node.prefetch(name="Bay", layers=["default", "chart"])
    assert "choose one with --layer" in (await export(node, "a.mbtiles --job Bay")).stderr

    ended = await export(node, "a.mbtiles --job Bay --layer default --json")
    assert json.loads(ended.stdout) == {"tiles_exported": 20, "tiles_missing": 0}
    assert "only 20 of the job's 21" in ended.stderr
    await node.command("export", laptop / "b.mbtiles", "--job", "Bay", "--layer", "default")
    assert read(laptop / "a.mbtiles") == read(laptop / "b.mbtiles")

    ended = await export(node, "a.PMTILES --job Bay --layer chart", SATCACHED_URL=node.url)
    assert "Exported 21 tiles" in ended.stdout, ended.output
    assert (laptop / "a.PMTILES").read_bytes().startswith(b"PMTiles")


async def test_a_store_here_goes_before_the_variable(node, laptop):
    await node.prefetch()
    ended = await export(node, f"a.mbtiles --config {node.config_path}", SATCACHED_URL=node.url)
    assert ("Exported 21" in ended.stdout, "give --url" in ended.stderr) == (True, True)


async def test_a_failure_names_its_cause_and_leaves_the_old_file(node, laptop, monkeypatch):
    await node.prefetch(name="Bay")
    (laptop / "a.mbtiles").write_text("old")

    async def fails(line, cause):
        ended = await export(node, line)
        assert (ended.exit_code > 0, cause in ended.stderr) == (True, True), ended.output
        assert {path.name: path.read_text() for path in laptop.iterdir()} == {"a.mbtiles": "old"}

    await fails("a.mbtiles --job Bay", "--force replaces it")
    await fails("b.tif --job Bay", "only on the daemon's machine")
    await fails("b.mbtiles --job Bay --zoom 1", "only on the daemon's machine")
    await fails("b.mbtiles --job Cove", "no job 'Cove'")
    await fails("usb/b.mbtiles --job Bay", "usb/b.mbtiles: No such file")

    async def cut_off(call, chunks, kind, headers):
        head = f"HTTP/1.1 200 OK\r\nContent-Length: {headers['Content-Length']}\r\n\r\nSQLite"
        call.request.transport.write(head.encode())
        call.request.transport.close()
        raise asyncio.CancelledError

    monkeypatch.setattr(files, "stream", cut_off)
    await fails("a.mbtiles --job Bay --force", "cut off")

    async def disk_fills(*arguments):
        await arguments[-1](Progress("writing", 1, 21))
        raise NoRoom("The disk is full.")

    monkeypatch.setattr(FileTransfers, "export_job", disk_fills)
    await fails("a.mbtiles --job Bay --force", "The disk is full.")
