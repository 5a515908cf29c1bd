"""satcached backup"""

import asyncio
import json
import shutil

import pytest

from satcached.base.errors import Conflict, NoRoom, StoreDamaged, StoreError
from satcached.config import config_file
from satcached.store.maintenance import backup
from satcached.store.maintenance.check import check
from tests.support.node import Process


@pytest.fixture
def usb(tmp_path):
    (tmp_path / "usb stick #1").mkdir()
    return tmp_path / "usb stick #1"


def back_up(node, target, progress=lambda done, total: None):
    return backup.back_up(config_file.load(node.config_path).store, target, progress)


async def test_a_backup_taken_during_a_job_restores_and_the_job_ends(
    start, make_node, upstream, usb
):
    station = {"enable": ["locations"]}
    node = await start(station=station)
    await node.post("/api/v1.0/locations/pier", {"longitude": 1, "latitude": 2})
    upstream.hold()
    job_id = await node.submit()
    upstream.let_through(9)
    await node.job_when(job_id, tiles_downloaded=9)
    said = await node.command("backup", usb / "copy", "--json")
    assert json.loads(said.stdout)["bytes"] == (usb / "copy").stat().st_size, said.stderr
    assert "--force" in (await node.command("backup", usb / "copy")).stderr
    assert [path.name for path in usb.iterdir()] == ["copy"]
    assert (usb / "copy").read_bytes()[18:20] == b"\1\1"  # not WAL: it opens on read-only media
    await node.stop()
    upstream.release()
    restored = make_node(station=station, link={"offline": True})
    shutil.copy(usb / "copy", restored.store_path)
    await restored.start()
    assert (await restored.status())["store"]["tiles"] == 9
    assert (await restored.link())["used_total"] > 9 * len(upstream.tile(0, 0, 0))
    assert (await restored.get("/api/v1.0/locations/pier")).json["latitude"] == 2
    await restored.patch("/api/v1/link", {"offline": False})
    assert (await restored.finished(job_id))["status"] == "completed"
    assert restored.sql("PRAGMA journal_mode") == [("wal",)]


async def test_writes_between_its_steps_do_not_start_it_again(make_node, usb, monkeypatch):
    monkeypatch.setattr(backup, "STEP_PAGES", 5)
    node, loop, steps = await make_node(Process).start(), asyncio.get_running_loop(), []
    await node.prefetch()

    def write_a_tile(done, total):
        assert done > max(steps, default=0)
        steps.append(done)
        job = node.prefetch(zoom=9, bbox=[len(steps), 1, len(steps) + 0.01, 1.01])
        asyncio.run_coroutine_threadsafe(job, loop).result()

    size = await asyncio.to_thread(back_up, node, usb / "copy", write_a_tile)
    findings = check(usb / "copy")
    assert (findings.tiles_good, findings.faults, size) == (21, [], steps[-1])
    assert (await node.status())["store"]["tiles"] >= 21 + len(steps) > 25


async def test_a_backup_that_fails_leaves_the_last_one_and_nothing_else(node, usb):
    await node.prefetch()
    await node.stop()
    target = usb / "copy"
    (usb / ".copy.part").write_bytes(b"left by a backup that was killed")
    back_up(node, target)
    good = target.read_bytes()

    def interrupt(done, total):
        with pytest.raises(Conflict, match="Another backup"):
            back_up(node, target)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        back_up(node, target, interrupt)
    with node.store_path.open("r+b") as file:
        file.seek(4096)
        file.write(bytes(4096))
    with pytest.raises(StoreDamaged, match="check --repair"):
        back_up(node, target)
    node.configure(store={"min_free_disk": f"{shutil.disk_usage(usb).total}B"})
    with pytest.raises(NoRoom, match="min_free_disk"):
        back_up(node, target)
    assert (list(usb.iterdir()), target.read_bytes()) == ([target], good)


async def test_it_never_replaces_a_store_in_use(node, start, usb):
    other = await start()
    (usb / "link").symlink_to(node.store_path)
    own = [node.folder / f"tiles.mbtiles{suffix}" for suffix in ("", "-wal", "-shm", ".lock")]
    for target in (*own, usb / "link", other.store_path, usb):
        with pytest.raises(Conflict):
            back_up(node, target)
    with pytest.raises(StoreError, match="No such file"):
        back_up(node, usb / "missing" / "copy")
