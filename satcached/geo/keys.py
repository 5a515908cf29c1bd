"""A tile's address as one integer, and as MBTiles writes it."""

from satcached.geo.span import Span
from satcached.geo.tile import Tile

ROW_MASK = 0xFFFFFF


def pack(z: int, x: int, y: int) -> int:
    return z << 48 | x << 24 | y


def key_of(tile: Tile) -> int:
    return pack(*tile)


def tile_of(key: int) -> Tile:
    return Tile(key >> 48, key >> 24 & ROW_MASK, key & ROW_MASK)


def key_range(span: Span) -> tuple[int, int]:
    """The span's first and last key. Only for one column is every key between them inside it."""
    return key_of(Tile(span.z, span.x0, span.y0)), key_of(Tile(span.z, span.x1, span.y1))


def column_of(first: int, last: int) -> Span:
    z, x, y = tile_of(first)
    return Span(z, x, x, y, last & ROW_MASK)


def zoom_range(z: int | None) -> tuple[int, int]:
    """The first and last key of a zoom; of all zooms for None."""
    return (0, 1 << 62) if z is None else (z << 48, ((z + 1) << 48) - 1)


def flip(z: int, row: int) -> int:
    """An XYZ row as a TMS row, and the reverse."""
    return (1 << z) - 1 - row
