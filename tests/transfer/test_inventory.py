"""An update by USB stick: `inventory`, then `export --missing-from`, then `import`."""

import io
import json
import zlib

import pytest

from satcached.base.errors import Invalid
from satcached.geo.keys import pack
from satcached.transfer import inventory
from satcached.transfer.inventory import Entry, InventoryHeader, Theirs, compare
from tests.support.mutation import mutants

HEADER = InventoryHeader("chart", "usgs")
ENTRIES = [
    Entry(pack(0, 0, 0), b"abcd", 1_800_000_000, False),
    Entry(pack(3, 1, 1), b"\0\0\0\0", 5, True),
    Entry(pack(3, 1, 2), b"\r\n\r\n", 5, False),
    Entry(pack(22, 2**22 - 1, 2**22 - 1), b"wxyz", 2**40, True),
]
TILES = "SELECT zoom_level, tile_column, tile_row, tile_data FROM tiles ORDER BY 1, 2, 3"


def encoded(entries=ENTRIES):
    file = io.BytesIO()
    inventory.write(file, HEADER, entries)
    return file.getvalue()


def read(path, data):
    path.write_bytes(data)
    with inventory.reading(path) as (header, entries):
        return header, list(entries)


def test_a_list_reads_back_and_takes_six_bytes_a_tile(tmp_path):
    assert read(tmp_path / "list", encoded()) == (HEADER, ENTRIES)
    block = [Entry(pack(9, x, y), b"abcd", x, False) for x in range(40) for y in range(40)]
    assert len(encoded(block)) < 6.2 * len(block)


def test_a_cut_off_newer_or_foreign_list_is_refused(tmp_path):
    whole = encoded()
    cases = [(whole[:length], "cut off") for length in range(len(whole))]
    cases += [
        (whole[:8] + b"\2" + whole[9:], "newer satcached"),
        (b"SQLite format 3", "not a list"),
    ]
    for data, message in cases:
        with pytest.raises(Invalid, match=message):
            read(tmp_path / "list", data)


def test_a_mutated_list_is_refused_or_sound_even_with_a_right_checksum(tmp_path):
    for data in set(mutants(encoded())) - {encoded()}:
        with pytest.raises(Invalid):
            read(tmp_path / "list", data)
    accepted = 0
    for body in mutants(encoded()[:-4]):
        try:
            _, entries = read(tmp_path / "list", body + zlib.crc32(body).to_bytes(4, "big"))
        except Invalid:
            continue
        keys, accepted = [entry.key for entry in entries], accepted + 1
        assert keys == sorted(set(keys))
    assert accepted


@pytest.mark.parametrize(
    ("ours", "theirs", "expected"),
    [
        ((2, False), (1, False), Theirs.OLDER),
        ((2, False), (1, True), Theirs.OLDER),
        ((1, False), (2, False), Theirs.NEWER),
        ((1, True), (2, False), Theirs.NEWER),
        ((1, False), (2, True), Theirs.UNDATED),
        ((2, True), (1, False), Theirs.UNDATED),
        ((1, False), (1, False), Theirs.UNDATED),
    ],
)
def test_the_time_of_an_import_never_proves_a_tile_newer(ours, theirs, expected):
    assert compare(Entry(0, b"ours", *ours), Entry(0, b"them", *theirs)) is expected


async def test_a_stick_brings_a_vehicle_up_to_date(start, upstream, tmp_path):
    station, boat = await start(), await start()
    listing, update = tmp_path / "boat.list", tmp_path / "update.mbtiles"
    await boat.prefetch(zoom=(0, 1))
    upstream.edition = 1
    await station.prefetch(zoom=(0, 0))  # changed since the boat fetched it
    upstream.edition = 0
    await station.prefetch(zoom=(0, 2))
    upstream.edition = 2
    await boat.tile(2, 0, 0)  # newer on the boat
    await boat.stop()  # or it would mend the damage
    boat.sql("UPDATE ledger SET checked_at = checked_at + iif(key >> 48 = 2, 100, -100)")
    boat.sql("UPDATE tiles SET crc32 = 1 WHERE zoom_level = 1 AND tile_column + tile_row = 0")

    async def export():
        assert (await boat.command("inventory", listing, "--force")).returncode == 0
        return await station.command("export", update, "--missing-from", listing, "--json")

    report = json.loads((await export()).stdout)
    names = ("exported", "same", "newer", "outdated", "undated")
    assert [report[f"tiles_{name}"] for name in names] == [17, 3, 1, 1, 0]
    assert (await boat.command("import", update, "--strict")).returncode == 0
    differing = set(boat.sql(TILES)) ^ set(station.sql(TILES))
    assert {row[:3] for row in differing} == {(2, 0, 3)}
    assert (2, 0, 3, upstream.tile(2, 0, 0)) in boat.sql(TILES)
    assert boat.sql("SELECT status, tiles_total FROM jobs WHERE kind = 'import'") == [
        ("completed", 21)
    ]
    wrong_vehicle = await (await start()).command("import", update, "--strict")
    assert (wrong_vehicle.returncode, "lacks 4 of" in wrong_vehicle.stderr) == (1, True)
    update.unlink()
    await station.stop()
    station.sql("UPDATE tiles SET crc32 = 1 WHERE zoom_level = 0")
    again = await export()
    assert "Could not compare 1 tile," in again.stderr
    assert (again.returncode, "Nothing is missing" in again.stderr) == (0, True)
    assert not update.exists()


async def test_the_list_names_its_layer_and_other_imagery_is_refused(
    start, make_upstream, tmp_path
):
    node = await start(**{"layers.chart": {"url": make_upstream().url}})
    await node.prefetch(zoom=0, layers=["default", "chart"])
    listing, update = tmp_path / "chart.list", tmp_path / "update.mbtiles"
    await node.command("inventory", listing, "--layer", "chart")
    await node.prefetch(zoom=1, layers=["chart"])
    refused = await node.command("export", update, "--missing-from", listing, "--layer", "default")
    assert (refused.returncode, "other imagery" in refused.stderr) == (1, True)
    done = await node.command("export", update, "--missing-from", listing)
    assert ("Exported 4 tiles" in done.stdout, "--layer chart" in done.stdout) == (True, True)
