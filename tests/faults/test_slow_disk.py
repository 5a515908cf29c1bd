"""A read that waits for the disk holds up nothing else, and is right when it ends."""

import asyncio
import threading

import pytest

from satcached.geo.keys import pack
from satcached.geo.tile import Tile
from satcached.media.tile_data import TileData
from satcached.store.tiles import tile_rows
from satcached.tilefiles.mbtiles import MbtilesFile
from tests.support import tile_files
from tests.support.wire import Wire, request


class Stall:
    """Keeps back the result of the next read of one tile."""

    def __init__(self, monkeypatch, owner, name, wanted):
        self.began, self._end = asyncio.Event(), threading.Event()
        real, loop = getattr(owner, name), asyncio.get_running_loop()

        def read(first, address, *others):
            found = real(first, address, *others)
            is_writer = threading.current_thread().name.startswith("store-writer")  # it compares
            if address == wanted and not self._end.is_set() and not is_writer:
                assert threading.current_thread() is not threading.main_thread()
                loop.call_soon_threadsafe(self.began.set)
                self._end.wait(30)
                self._end.set()
            return found

        monkeypatch.setattr(owner, name, read)

    def end(self):
        self._end.set()


@pytest.fixture
def stall(monkeypatch):
    return lambda *tile: Stall(monkeypatch, tile_rows, "read", pack(*tile))


@pytest.mark.parametrize("fast_path", [True, False])
@pytest.mark.parametrize(
    "path",
    [
        "/tiles/1/1/0?wait=0",
        "/tiles/2/2/0?fetch=false&fallback=parent",
        "/cutout?lat=40&lon=90&size_m=90000&pixels=16&fetch=false&fallback=parent",
    ],
)
async def test_a_tile_in_memory_is_served_meanwhile(start, stall, fast_path, path):
    node = await start(server={"fast_path": fast_path})
    await node.prefetch(zoom=1)
    await node.tile(1, 0, 0)
    disk = stall(1, 1, 0)
    slow = asyncio.create_task(node.get(path))
    await asyncio.wait_for(disk.began.wait(), 10)
    assert ((await node.tile(1, 0, 0)).status, (await node.get("/healthz")).status) == (200, 200)
    assert not slow.done()
    disk.end()
    assert (await slow).status == 200


async def test_a_stuck_usb_stick_holds_up_no_other_layer(start, tmp_path, monkeypatch, upstream):
    node = await start(layers={"file": {"path": str(tile_files.mbtiles(tmp_path / "a"))}})
    await node.prefetch(zoom=0)
    disk = Stall(monkeypatch, MbtilesFile, "get", (2, 0, 0))
    slow = asyncio.create_task(node.layer_tile("file", 2, 0, 0))
    await asyncio.wait_for(disk.began.wait(), 10)
    assert (await node.tile(0, 0, 0)).body == upstream.tile(0, 0, 0)
    (tmp_path / "a").unlink()
    node.clock.advance(2)
    assert (await node.status())["status"] == "degraded"
    disk.end()
    assert (await slow).headers["X-Tile-Status"] == "layer-unavailable"


async def test_a_tile_replaced_during_its_read_is_not_kept_in_memory(node, upstream, stall):
    await node.prefetch(zoom=0)
    disk, old = stall(0, 0, 0), upstream.tile(0, 0, 0)
    slow = asyncio.create_task(node.tile(0, 0, 0))
    await disk.began.wait()
    upstream.edition = 1
    await node.services.store.put(Tile(0, 0, 0), TileData.checked(upstream.tile(0, 0, 0)))
    disk.end()
    assert (await slow).body == old != upstream.tile(0, 0, 0) == (await node.tile(0, 0, 0)).body


async def test_a_tile_stored_during_its_read_is_not_paid_for(node, upstream, stall):
    disk = stall(0, 0, 0)
    slow = asyncio.create_task(node.get("/tiles/0/0/0", headers={"Content-Length": "0"}))
    await disk.began.wait()
    await node.services.store.put(Tile(0, 0, 0), TileData.checked(upstream.tile(0, 0, 0)))
    disk.end()
    assert (await slow).headers["X-Tile-Status"] == "hit"


async def test_clients_may_leave_or_send_more_during_a_read(node, upstream, stall):
    await node.prefetch(zoom=1)
    disk = stall(1, 0, 0)
    async with await Wire.open(node.url) as leaves, await Wire.open(node.url) as stays:
        await stays.ask(request("/tiles/1/1/1"))
        leaves.writer.write(request("/tiles/1/0/0"))
        await disk.began.wait()
        for address in ("1/0/1", "1/1/1", "1/1/0"):
            stays.writer.write(request(f"/tiles/{address}"))
            await node.get("/healthz")
        stays.writer.write_eof()
        leaves.writer.transport.abort()
        await node.get("/healthz")
        disk.end()
        bodies = [(await stays.answer()).body for _ in range(3)]
        assert bodies == [upstream.tile(1, x, y) for x, y in ((0, 1), (1, 1), (1, 0))]
        assert await stays.answer() is None
