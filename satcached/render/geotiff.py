"""Writes GeoTIFF: a picture row by row, or one of any size tile by tile. Both are lossless."""

import struct
import zlib
from array import array
from collections.abc import Iterable, Iterator, Sequence
from enum import IntEnum
from typing import BinaryIO

from PIL import Image, ImageChops

CONTENT_TYPE = "image/tiff"
MAX_CLASSIC_BYTES = (1 << 32) - 1  # a larger file is a BigTIFF
_HEADER_BYTES = 16  # room for either header
_DEFLATE, _DEFLATE_LEVEL = 8, 3
_FIELD_TYPES = {"B": 2, "H": 3, "I": 4, "d": 12, "Q": 16}  # by struct code; "B" is text


class _Tag(IntEnum):
    WIDTH = 256
    HEIGHT = 257
    BITS_PER_SAMPLE = 258
    COMPRESSION = 259
    PHOTOMETRIC = 262
    STRIP_OFFSETS = 273
    SAMPLES_PER_PIXEL = 277
    ROWS_PER_STRIP = 278
    STRIP_BYTE_COUNTS = 279
    PLANAR_CONFIGURATION = 284
    PREDICTOR = 317
    TILE_WIDTH = 322
    TILE_HEIGHT = 323
    TILE_OFFSETS = 324
    TILE_BYTE_COUNTS = 325
    EXTRA_SAMPLES = 338
    SAMPLE_FORMAT = 339
    PIXEL_SCALE = 33550
    TIE_POINT = 33922
    TRANSFORMATION = 34264
    GEO_KEYS = 34735
    NO_DATA = 42113


_Fields = dict[_Tag, tuple[str, Sequence[float]]]


def start(mode: str, size: tuple[int, int], geotransform: Sequence[float], epsg: int) -> bytes:
    """All that comes before the `samples` of an RGBA or F picture, which is not compressed.

    With EPSG:4326, the transform's x is the longitude.
    """
    fields = _describe(mode, size) | _place(geotransform, epsg)
    fields[_Tag.COMPRESSION] = "H", [1]
    fields[_Tag.ROWS_PER_STRIP] = "I", size[1:]
    fields[_Tag.STRIP_BYTE_COUNTS] = "I", [size[0] * size[1] * 4]
    fields[_Tag.STRIP_OFFSETS] = "I", [0]  # so that the directory has its final length
    samples_at = _HEADER_BYTES + len(_directory(fields, _HEADER_BYTES, False))
    fields[_Tag.STRIP_OFFSETS] = "I", [samples_at]
    return _header(_HEADER_BYTES, is_big=False) + _directory(fields, _HEADER_BYTES, False)


def write_tiled(
    file: BinaryIO,
    tiles: Iterable[Image.Image | None],
    *,
    mode: str,
    size: tuple[int, int],
    tile_pixels: int,
    geotransform: Sequence[float],
) -> Iterator[None]:
    """Writes in EPSG:3857, and yields after each tile that has data. `mode` is RGBA or F.

    `tiles` come row by row, and None is one with no data.
    """
    blank = _packed(Image.new(mode, (tile_pixels,) * 2, float("nan") if mode == "F" else 0))
    file.write(bytes(_HEADER_BYTES) + blank)
    offsets, lengths = array("Q"), array("I")
    for tile in tiles:
        offsets.append(file.tell() if tile else _HEADER_BYTES)
        lengths.append(file.write(_packed(tile)) if tile else len(blank))
        if tile:
            yield
    file.write(bytes(file.tell() % 2))
    end = file.tell()
    is_big = end + 8 * len(offsets) + 1000 > MAX_CLASSIC_BYTES
    fields = _describe(mode, size) | _place(geotransform, 3857)
    fields[_Tag.COMPRESSION] = "H", [_DEFLATE]
    fields[_Tag.PREDICTOR] = "H", [1 if mode == "F" else 2]
    fields[_Tag.TILE_WIDTH] = fields[_Tag.TILE_HEIGHT] = "I", [tile_pixels]
    fields[_Tag.TILE_OFFSETS] = "Q" if is_big else "I", offsets
    fields[_Tag.TILE_BYTE_COUNTS] = "I", lengths
    file.write(_directory(fields, end, is_big))
    file.seek(0)
    file.write(_header(end, is_big))


def samples(image: Image.Image) -> bytes:
    """Row by row from the top. Floats are little-endian."""
    return image.tobytes("raw", "F;32F" if image.mode == "F" else image.mode)


def less_left(image: Image.Image) -> Image.Image:
    """Each pixel less the one on its left, which packs better: TIFF's predictor 2, PNG's Sub."""
    return ImageChops.subtract_modulo(image, image.crop((-1, 0, image.width - 1, image.height)))


def _packed(tile: Image.Image) -> bytes:
    return zlib.compress(samples(tile if tile.mode == "F" else less_left(tile)), _DEFLATE_LEVEL)


def _describe(mode: str, size: tuple[int, int]) -> _Fields:
    fields: _Fields = {
        _Tag.WIDTH: ("I", size[:1]),
        _Tag.HEIGHT: ("I", size[1:]),
        _Tag.BITS_PER_SAMPLE: ("H", [32 if mode == "F" else 8] * len(mode)),
        _Tag.PHOTOMETRIC: ("H", [2 if mode.startswith("RGB") else 1]),
        _Tag.SAMPLES_PER_PIXEL: ("H", [len(mode)]),
        _Tag.PLANAR_CONFIGURATION: ("H", [1]),
    }
    if mode.endswith("A"):
        fields[_Tag.EXTRA_SAMPLES] = "H", [2]  # alpha that is not multiplied in
    if mode == "F":
        fields |= {_Tag.SAMPLE_FORMAT: ("H", [3]), _Tag.NO_DATA: ("B", b"nan\0")}
    return fields


def _place(geotransform: Sequence[float], epsg: int) -> _Fields:
    x, x_by_column, x_by_row, y, y_by_column, y_by_row = geotransform
    model, system_key = (2, 2048) if epsg == 4326 else (1, 3072)
    # The version and the count; then the model, "a pixel is an area", and the system.
    keys = [1, 1, 0, 3, 1024, 0, 1, model, 1025, 0, 1, 1, system_key, 0, 1, epsg]
    fields: _Fields = {_Tag.GEO_KEYS: ("H", keys)}
    if x_by_row or y_by_column or x_by_column < 0 or y_by_row > 0:
        matrix = [x_by_column, x_by_row, 0, x, y_by_column, y_by_row, 0, y, *[0] * 7, 1]
        return fields | {_Tag.TRANSFORMATION: ("d", matrix)}
    fields[_Tag.PIXEL_SCALE] = "d", [x_by_column, -y_by_row, 0]
    return fields | {_Tag.TIE_POINT: ("d", [0, 0, 0, x, y, 0])}


def _header(directory_at: int, is_big: bool) -> bytes:
    if is_big:
        return struct.pack("<2sHHHQ", b"II", 43, 8, 0, directory_at)
    return struct.pack("<2sHI8x", b"II", 42, directory_at)


def _directory(fields: _Fields, at: int, is_big: bool) -> bytes:
    """The entries, and after them the values that are too long to stand in an entry."""
    word, count = ("Q", "Q") if is_big else ("I", "H")
    room = struct.calcsize(f"<{word}")
    entries, values = bytearray(struct.pack(f"<{count}", len(fields))), bytearray()
    values_at = at + len(entries) + len(fields) * (4 + 2 * room) + room
    for tag, (code, numbers) in sorted(fields.items()):
        value = bytearray()
        for start in range(0, len(numbers), 4096):
            part = numbers[start : start + 4096]
            value += struct.pack(f"<{len(part)}{code}", *part)
        entries += struct.pack(f"<HH{word}", tag, _FIELD_TYPES[code], len(numbers))
        if len(value) <= room:
            entries += value.ljust(room, b"\0")
        else:
            entries += struct.pack(f"<{word}", values_at + len(values))
            values += value
    return bytes(entries + bytes(room) + values)
