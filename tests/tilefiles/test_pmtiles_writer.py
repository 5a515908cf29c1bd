"""Written PMTiles, as the library's own reader sees them."""

import random
import zlib

import pytest
from pmtiles.reader import MemorySource, Reader, all_tiles

from satcached.base.errors import Invalid
from satcached.tilefiles import open_tile_file, pmtiles_writer
from satcached.tilefiles.served_file import ServedFile
from tests.support.tile_files import pmtiles_file


def read_back(path):
    source = MemorySource(path.read_bytes())
    return dict(all_tiles(source)), Reader(source).header()


def scattered(count):
    chance = random.Random(1)
    return {
        (20, chance.randrange(2**20), chance.randrange(2**20)): b"t" * (chance.randint(4, 9))
        for _ in range(count)
    }


def test_different_tiles_with_one_checksum_stay_different(tmp_path):
    # Any bytes that end in their own CRC-32 have the same CRC-32.
    land, sea = (data + zlib.crc32(data).to_bytes(4, "little") for data in (b"land", b"sea!"))
    assert zlib.crc32(land) == zlib.crc32(sea)
    content = {(1, 0, 0): land, (1, 0, 1): sea, (1, 1, 1): sea, (1, 1, 0): land}
    assert read_back(pmtiles_file(tmp_path / "p", content))[0] == content


def test_different_tiles_with_one_hash_stay_different(tmp_path):
    class Colliding(bytes):
        def __hash__(self):
            return 1

    content = {(1, 0, 0): Colliding(b"land"), (1, 0, 1): Colliding(b"sea!")}
    assert read_back(pmtiles_file(tmp_path / "p", content))[0] == content


def test_a_repeated_tile_is_written_once(tmp_path):
    content = {(2, x, y): b"sea" for x in range(4) for y in range(4)} | {(2, 1, 1): b"land"}
    found, header = read_back(pmtiles_file(tmp_path / "p", content))
    assert found == content
    counts = ("addressed_tiles_count", "tile_entries_count", "tile_contents_count")
    assert [header[name] for name in (*counts, "tile_data_length")] == [16, 3, 2, 7]


@pytest.mark.parametrize("count", [4096, 9000])
def test_a_large_index_has_leaves_and_a_cut_in_them_is_noticed(tmp_path, monkeypatch, count):
    monkeypatch.setattr(pmtiles_writer, "MAX_REMEMBERED", 1000)
    path = pmtiles_file(tmp_path / "p", content := scattered(count))
    found, header = read_back(path)
    assert found == content
    assert header["leaf_directory_length"] > 0
    assert header["root_offset"] + header["root_length"] <= 16_384
    path.write_bytes(path.read_bytes()[:-1])
    with pytest.raises(Invalid, match="cut off"):
        open_tile_file(path)
    with pytest.raises(Invalid, match="cut off"):
        ServedFile(path)
