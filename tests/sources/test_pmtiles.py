"""Remote archives that the pmtiles package wrote, served by nginx and counted in its log."""

import contextlib
import os
import random
from unittest import mock

import pytest
from pmtiles import writer
from pmtiles.tile import Compression, TileType, tileid_to_zxy

from satcached.base.errors import Unreachable
from satcached.config.settings import UpstreamConfig
from satcached.geo.tile import Tile
from satcached.media.tile_data import Absent
from satcached.sources.kinds.pmtiles import PmtilesSource
from tests.support.node import until
from tests.support.programs import nginx
from tests.support.tiles import jpeg

ZOOMS, ALL = (0, 4), 341
SEA, HOLE = range(200, 260), range(120, 160)


def write_archive(path, edition=1):
    """With leaves, a run of identical tiles, and tiles that it does not list."""
    tiles, sizes, draft = {}, random.Random(edition), path.with_suffix(".new")
    leaves = mock.patch.object(
        writer, "optimize_directories", lambda entries, _: writer.build_roots_leaves(entries, 64)
    )
    with leaves, writer.write(draft) as archive:
        for number in sorted(set(range(ALL)) - set(HOLE)):
            tile = tileid_to_zxy(number)
            own = jpeg(*tile, size=sizes.randrange(2000, 3000), edition=edition)
            tiles[tile] = jpeg(edition=-edition) if number in SEA else own
            archive.write_tile(number, tiles[tile])
        header = {"tile_type": TileType.JPEG, "tile_compression": Compression.NONE}
        header |= {"min_lon_e7": -1800000000, "max_lon_e7": 1800000000, "center_zoom": 0}
        header |= {"min_lat_e7": -850511287, "max_lat_e7": 850511287}
        archive.finalize(header | {"center_lon_e7": 0, "center_lat_e7": 0}, {"attribution": "Us"})
    os.utime(draft, (edition * 1000, edition * 1000))
    draft.replace(path)
    return tiles


class Served:
    def __init__(self, folder):
        self.path, self._log = folder / "a.pmtiles", folder / "access.log"
        self.tiles = write_archive(self.path)
        self.size = self.path.stat().st_size

    @property
    def bodies(self):
        return [int(line.split()[9]) for line in self._log.read_text().splitlines()]


@pytest.fixture
async def serve(tmp_path):
    async with contextlib.AsyncExitStack() as stack:

        async def serve(options=""):
            served = Served(tmp_path)
            location = f"root {tmp_path}; access_log {tmp_path}/access.log; {options}"
            served.url = await stack.enter_async_context(nginx(tmp_path, location)) + "/a.pmtiles"
            return served

        yield serve


def stored(node):
    rows = node.sql("SELECT zoom_level, tile_column, tile_row, tile_data FROM tiles")
    return {(z, x, (1 << z) - 1 - row): data for z, x, row, data in rows}


def free(size):
    """A meter that counts nothing."""


async def test_a_job_joins_neighbours_and_shares_identical_tiles(serve, start):
    served = await serve()
    node = await start(upstream={"url": served.url})
    job = await node.prefetch(ZOOMS)
    assert (job["status"], job["tiles_absent"]) == ("completed", len(HOLE))
    assert stored(node) == served.tiles
    assert len(served.bodies) < 80
    assert sum(served.bodies) <= served.size + 4 * len(served.tiles[tileid_to_zxy(SEA[0])])


async def test_a_refresh_pays_only_when_the_archive_has_changed(serve, start):
    served = await serve()
    node = await start(upstream={"url": served.url})
    job = (await node.prefetch(ZOOMS))["id"]

    async def refresh():
        node.clock.advance(60)
        await node.post(f"/api/v1/jobs/{job}/refresh")
        assert (await node.finished(job))["status"] == "completed"

    before = len(served.bodies)
    await refresh()
    assert set(served.bodies[before:]) == {1}
    assert len(served.bodies) - before < 12
    newer = write_archive(served.path, 2)
    await refresh()
    assert stored(node) == newer


async def test_a_job_resumes_after_a_kill(serve, start_process):
    served = await serve()
    node = await start_process(upstream={"url": served.url}, link={"rate": "100kB/s"})
    job = await node.submit(ZOOMS)
    await until(lambda: len(stored(node)) > 50)
    await node.kill()
    held, before = stored(node), len(served.bodies)
    assert len(held) < len(served.tiles)
    await node.restart(link={"rate": "10MB/s"})
    await node.finished(job)
    assert stored(node) == served.tiles
    assert sum(served.bodies[before:]) < served.size - sum(map(len, set(held.values()))) + 10_000


async def test_a_file_replaced_in_the_middle_gives_no_mixed_tile(serve, start):
    served = await serve("limit_rate 300k;")
    node = await start(upstream={"url": served.url})
    await node.prefetch((0, 3))
    await node.tile(4, 0, 0)
    old, newer = stored(node), write_archive(served.path, 2)
    assert (await node.prefetch(ZOOMS))["status"] == "completed"
    assert stored(node) == newer | old


async def test_batches_keep_within_a_small_budget(serve, start):
    served = await serve()
    link = {"daily_budget": "150kB", "live_reserve": 0}
    node = await start(upstream={"url": served.url}, link=link)
    await node.job_when(await node.submit(ZOOMS), waiting_for="budget")
    assert 100_000 < sum(served.bodies) <= node.services.links.current.budget.usage.total < 156_000


async def test_a_client_joins_a_batch(serve, start):
    served = await serve("limit_rate 20k;")
    node = await start(upstream={"url": served.url})
    await node.tile(0, 0, 0)
    job, in_flight = await node.submit(2), node.services.layer.fetcher.in_flight
    await until(lambda: len(in_flight) > 4)
    tile = list(in_flight)[-1]
    assert (await node.tile(*tile)).body == served.tiles[tile]
    await node.finished(job)
    assert sum(size for size in served.bodies if size > 1000) == sum(
        map(len, stored(node).values())
    )


@pytest.mark.parametrize("options", ["", "etag off;", "etag off; add_header ETag 'W/\"a\"';"])
async def test_a_remembered_header_is_not_used_on_another_file(serve, options):
    served = await serve(options)
    first, second = (PmtilesSource(f"pmtiles://{served.url}", UpstreamConfig()) for _ in "12")
    await first.describe(free)
    await first.close()
    second.restore(first.description)
    assert (second.extent.max_zoom, second.attribution) == (4, "Us")
    assert (await second.get(Tile(4, 0, 0), None, free)).data == served.tiles[4, 0, 0]
    costs = []
    assert await second.get(Tile(*tileid_to_zxy(HOLE[0])), None, costs.append) == Absent()
    assert not costs
    newer = write_archive(served.path, 2)
    assert (await second.get(Tile(4, 0, 1), None, free)).data == newer[4, 0, 1]
    await second.close()


@pytest.mark.parametrize(
    ("options", "spoil", "cause"),
    [
        ("max_ranges 0;", bytes, "ignores Range"),
        ("return 404;", bytes, "answered 404"),
        ("", lambda data: data[:-1], "cut off"),
        ("", lambda data: b"<html>" + data, "not a PMTiles file"),
    ],
)
async def test_an_unusable_archive_is_no_absence(serve, options, spoil, cause):
    served = await serve(options)
    served.path.write_bytes(spoil(served.path.read_bytes()))
    source = PmtilesSource(served.url, UpstreamConfig())
    with pytest.raises(Unreachable, match=cause):
        await source.get(Tile(0, 0, 0), None, free)
    await source.close()
