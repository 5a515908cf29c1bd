"""A whole tile file goes up, and a job comes down as one."""

import asyncio
import json
import socket
import struct
from urllib.parse import unquote

from satcached.store.maintenance import space
from tests.support import tile_files
from tests.support.node import until

UPLOAD = "/api/v1/imports/file"


def last_line(answer):
    return json.loads(answer.text.splitlines()[-1])


def scratch(node):
    return node.folder / "tiles.mbtiles.jobs" / "transfer"


async def is_free(node):
    return (await node.get(f"{UPLOAD}/check?bytes=1")).status == 200


async def test_a_job_comes_down_once_and_goes_up_with_its_gaps(start, upstream):
    node = await start(**{"layers.chart": {"url": upstream.url}})
    job = await node.prefetch(name='Pier "7"/é', layers=["default", "chart"])
    await node.restart(link={"offline": True})  # or it would fetch the lost tiles again
    node.sql("DELETE FROM tiles WHERE zoom_level = 1", layer="chart")
    export = f"/api/v1/jobs/{job['id']}/export"
    assert "give `layer`" in (await node.post(export)).json["error"]["message"]
    made = last_line(await node.post(f"{export}?layer=chart&format=pmtiles"))
    assert ("lacks 4 tiles" in made["warnings"][0], scratch(node).exists()) == (True, False)
    assert (await node.get("/api/v1/exports/guess", token=None)).status == 404
    assert (await node.ask("HEAD", made["path"], token=None)).status == 200
    file = await node.get(made["path"], token=None)
    assert unquote(file.headers["Content-Disposition"]).endswith("Pier _7_é (layer chart).pmtiles")
    assert (await node.get(made["path"], token=None)).status == 404

    other = await start(link={"offline": True})
    assert (await other.post(UPLOAD, file.body, token=other.token(tiles_only=True))).status == 403
    came = last_line(await other.post(UPLOAD, file.body))
    assert came["job"]["name"] == 'Pier "7"/é (layer chart)'
    assert came["warnings"][0].startswith("NOT all on board. The file lacks 4 of the 21")
    assert (await other.tile(2, 1, 0)).body == (await node.layer_tile("chart", 2, 1, 0)).body
    assert not scratch(other).exists()


async def test_a_bad_or_broken_off_upload_leaves_nothing(node):
    refused = await node.post(f"{UPLOAD}?name=notes.txt", b"hello")
    assert (refused.status, "notes.txt: not an MBTiles" in refused.text) == (400, True)
    _, writer = await asyncio.open_connection(*node.url.removeprefix("http://").split(":"))
    head = f"POST {UPLOAD} HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer {node.token()}\r\n"
    writer.write(f"{head}Content-Length: 100000\r\n\r\nhalf".encode())
    await until(scratch(node).exists)
    assert (await node.post(UPLOAD, b"a second file")).status == 409
    writer.close()
    await until(lambda: is_free(node))
    assert (scratch(node).exists(), node.sql("SELECT * FROM jobs")) == (False, [])
    scratch(node).mkdir()  # as after a power cut
    await node.restart()
    await until(lambda: not scratch(node).exists())


async def test_an_export_stops_when_its_client_leaves(node, caplog):
    job = await node.prefetch()
    _, writer = await asyncio.open_connection(*node.url.removeprefix("http://").split(":"))
    head = f"POST /api/v1/jobs/{job['id']}/export HTTP/1.1\r\nHost: a\r\n"
    writer.write(f"{head}Authorization: Bearer {node.token()}\r\n\r\n".encode())
    await until(scratch(node).exists)
    reset = struct.pack("ii", 1, 0)
    writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, reset)
    writer.transport.abort()
    await until(lambda: is_free(node))
    assert node.services.transfers._waiting is None
    assert (scratch(node).exists(), caplog.text) == (False, "")


async def test_neither_takes_the_disk_below_its_reserve(node, monkeypatch, tmp_path):
    job = await node.prefetch()
    reserve = 1_000_000 + 2 * space.LARGEST_WAL
    monkeypatch.setattr(space, "free_disk", lambda _: reserve + 1000)
    for answer in (
        await node.post(f"/api/v1/jobs/{job['id']}/export"),
        await node.get(f"{UPLOAD}/check?bytes=1001"),
        await node.post(UPLOAD, tile_files.mbtiles(tmp_path / "a.mbtiles").read_bytes()),
    ):
        assert (answer.status, "only 1 kB is free" in answer.text) == (507, True)
