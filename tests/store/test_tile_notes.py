"""Format 2 knows which tiles were imported, also in a store that release 1.0.0 wrote."""

import contextlib
import gzip
import sqlite3
from pathlib import Path

import pytest

from satcached.store.maintenance.check import check
from satcached.store.maintenance.repair import repair
from satcached.store.tiles import tile_rows
from tests.support.namespaces import unshare
from tests.support.node import Process

FROZEN = Path(__file__).with_name("release_1_0_0") / "store.gz"
OF_IMPORTS = """SELECT key FROM ledger JOIN job_spans ON key BETWEEN first AND last
    JOIN jobs ON seq = job WHERE kind = 'import' ORDER BY key"""


def with_old_store(node):
    node.store_path.write_bytes(gzip.decompress(FROZEN.read_bytes()))
    node.imported = [key for (key,) in node.sql(OF_IMPORTS)]
    assert 1 < len(node.imported) < len(node.sql("SELECT key FROM ledger"))
    return node


def marked(node):
    with contextlib.closing(sqlite3.connect(node.store_path)) as db:
        keys = db.execute("SELECT key FROM ledger ORDER BY key").fetchall()
        return [key for (key,) in keys if tile_rows.is_imported(db, key)]


@pytest.fixture
def old(make_node):
    return with_old_store(make_node(upstream=None))


async def test_the_migration_marks_imported_tiles_unless_they_were_replaced(old):
    assert marked(old) == old.imported
    replaced, confirmed = old.imported[:2]
    old.sql(
        "UPDATE ledger SET checked_at = checked_at + 1e6 WHERE key IN (?, ?)", replaced, confirmed
    )
    later = "UPDATE tiles SET updated_at = updated_at + 1e6"
    old.sql(f"{later} WHERE id = (SELECT tile_id FROM ledger WHERE key = ?)", replaced)
    await old.start()
    assert (old.sql("PRAGMA user_version"), marked(old)) == ([(3,)], old.imported[1:])
    [(job_id,)] = old.sql("SELECT id FROM jobs WHERE kind = 'import'")
    await old.ask("DELETE", f"/api/v1/jobs/{job_id}?discard=true")
    assert old.sql("SELECT * FROM tile_notes") == []


@pytest.mark.parametrize("is_migrated", [True, False])
@pytest.mark.parametrize("lost_bytes", [0, 4096])
async def test_a_repair_keeps_the_marks_even_with_no_first_page(old, is_migrated, lost_bytes):
    if is_migrated:
        await (await old.start()).stop()
    if is_migrated and not lost_bytes:  # else the marks are made again from the jobs
        old.sql("DELETE FROM tile_notes WHERE key = ?", old.imported.pop())
    held = check(old.store_path).tiles_good
    with old.store_path.open("r+b") as file:
        file.write(bytes(lost_bytes))
    repair(old.store_path, lambda db: None)
    assert (check(old.store_path).tiles_good, marked(old)) == (held, old.imported)


@pytest.mark.parametrize(
    "spoil",
    [
        'mount --bind "$2" "$1" && mount -o remount,bind,ro "$1"',
        'mount -t tmpfs -o size=4m none "$1" && cp "$2"/* "$1" && ! cat /dev/zero > "$1/fill"',
    ],
    ids=["read-only", "full"],
)
async def test_an_old_store_that_cannot_be_migrated_still_serves(
    make_node, tmp_path, upstream, spoil
):
    (disk := tmp_path / "disk").mkdir()
    (original := tmp_path / "original").mkdir()
    node = make_node(Process, store={"path": str(disk / "tiles.mbtiles")})
    node.store_path = original / "tiles.mbtiles"
    key = with_old_store(node).imported[0]
    script = f'{spoil} && shift 2 && exec "$@"'
    await node.start(prefix=[*unshare("--mount"), "sh", "-c", script, "sh", disk, original])
    assert (await node.tile(key >> 48, key >> 24 & 0xFFFFFF, key & 0xFFFFFF)).status == 200
    assert "cannot be written; its tiles are served" in node.log
    assert "damaged" not in str((await node.status())["problems"])
