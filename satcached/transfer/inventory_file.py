"""The file that lists a layer's tiles, in a few bytes each. docs/files.md gives the format."""

import contextlib
import itertools
import struct
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Annotated, BinaryIO, NamedTuple

import msgspec
from msgspec import Meta, Struct

from satcached.base.errors import Invalid
from satcached.geo.keys import tile_of

MAGIC = b"\x89SATINV\n"
VERSION = 1
DIGEST_BYTES = 4
MAX_FILE_BYTES = 1_000_000_000
MAX_NUMBER_BYTES = 8
MAX_TIME = 2**40

_START = struct.Struct(f">{len(MAGIC)}sBH")  # magic, version, the header's length
_CHECKSUM_BYTES = 4
_END = b"\0"
_BLOCK_BYTES = 65536


class InventoryHeader(Struct):
    layer: Annotated[str, Meta(min_length=1, max_length=40)]
    tileset: Annotated[str, Meta(max_length=5000)] | None


class Entry(NamedTuple):
    key: int
    digest: bytes
    checked_at: int
    is_imported: bool  # then `checked_at` may be the time of the import, not the tile's age


def write(file: BinaryIO, header: InventoryHeader, entries: Iterable[Entry]) -> None:
    """`entries` are in the order of their keys."""
    text = msgspec.json.encode(header)
    start = _START.pack(MAGIC, VERSION, len(text))
    checksum, size = 0, _CHECKSUM_BYTES
    for piece in itertools.chain([start, text], _records(entries), [_END]):
        if (size := size + len(piece)) > MAX_FILE_BYTES:
            raise Invalid(f"The list would be over {MAX_FILE_BYTES:,} bytes.")
        file.write(piece)
        checksum = zlib.crc32(piece, checksum)
    file.write(checksum.to_bytes(_CHECKSUM_BYTES, "big"))


@contextlib.contextmanager
def reading(path: Path) -> Iterator[tuple[InventoryHeader, Iterator[Entry]]]:
    """The checksum is tested before anything is given. Raises Invalid, naming the file."""
    if not path.is_file():
        raise Invalid(f"{path} is not a file; `satcached inventory` writes the list.")
    with path.open("rb") as file:
        start = file.read(_START.size)
        if not MAGIC.startswith(start[: len(MAGIC)]):
            raise Invalid(
                f"{path} is not a list from `satcached inventory`, or it was saved as text."
            )
        if len(start) < _START.size:
            raise _damaged(path)
        _, version, header_bytes = _START.unpack(start)
        if version > VERSION:
            raise Invalid(
                f"{path} is a list of version {version}, from a newer satcached. "
                f"This one reads version {VERSION}; upgrade it."
            )
        if (size := path.stat().st_size) > MAX_FILE_BYTES:
            raise Invalid(f"{path} is over {MAX_FILE_BYTES:,} bytes, which no list is.")
        if version < 1 or not _has_right_checksum(file, size):
            raise _damaged(path)
        file.seek(_START.size)
        try:
            header = msgspec.json.decode(file.read(header_bytes), type=InventoryHeader)
        except (ValueError, RecursionError):
            raise _damaged(path) from None
        yield header, _entries(file, path, size - _CHECKSUM_BYTES)


def _records(entries: Iterable[Entry]) -> Iterator[bytes]:
    key, time = -1, 0
    for entry in entries:
        checked_at = min(max(entry.checked_at, 0), MAX_TIME)
        step = (entry.key - key) << 1 | entry.is_imported
        change = abs(checked_at - time) << 1 | (checked_at < time)
        yield _number(step) + _number(change) + entry.digest
        key, time = entry.key, checked_at


def _entries(file: BinaryIO, path: Path, end: int) -> Iterator[Entry]:
    key, time = -1, 0
    while step := _read_number(file, path):
        change = _read_number(file, path)
        key += step >> 1
        time += -(change >> 1) if change & 1 else change >> 1
        digest = file.read(DIGEST_BYTES)
        is_sound = step > 1 and tile_of(key).is_valid and 0 <= time <= MAX_TIME
        if not is_sound or len(digest) < DIGEST_BYTES:
            raise _damaged(path)
        yield Entry(key, digest, time, bool(step & 1))
    if file.tell() != end:
        raise _damaged(path)


def _number(value: int) -> bytes:
    """Unsigned LEB128."""
    packed = bytearray()
    while value > 0x7F:
        packed.append(value & 0x7F | 0x80)
        value >>= 7
    return bytes([*packed, value])


def _read_number(file: BinaryIO, path: Path) -> int:
    value = 0
    for place in range(MAX_NUMBER_BYTES):
        if not (byte := file.read(1)):
            break
        value |= (byte[0] & 0x7F) << 7 * place
        if byte[0] < 0x80:
            return value
    raise _damaged(path)


def _has_right_checksum(file: BinaryIO, size: int) -> bool:
    file.seek(0)
    checksum, left = 0, size - _CHECKSUM_BYTES
    while block := file.read(min(left, _BLOCK_BYTES)):
        checksum, left = zlib.crc32(block, checksum), left - len(block)
    return file.read(_CHECKSUM_BYTES) == checksum.to_bytes(_CHECKSUM_BYTES, "big")


def _damaged(path: Path) -> Invalid:
    return Invalid(f"{path} is cut off or damaged; write it again with `satcached inventory`.")
