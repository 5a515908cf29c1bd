"""A position near the middle of a zoom's tiles that lies on one of them.

A viewer opens there. The middle of the bounds will not do: for two harbours, a bent route or an
area across the antimeridian, it is blank. This runs in every commit, so it takes at most 12 seeks.
"""

from sqlite3 import Connection
from typing import Literal

from satcached.geo.keys import ROW_MASK, key_of, pack, tile_of
from satcached.geo.span import Span
from satcached.geo.tile import LonLat, Tile, centre, tile_at

KeyTable = Literal["ledger", "chosen"]  # the store's tiles, or those of an export
_ROUNDING_DEGREES = 2e-7  # the position is written with seven decimals


def centre_on_tile(db: Connection, table: KeyTable, extent: Span) -> LonLat:
    """`extent` is that of the table's keys at one zoom."""
    z, box = extent.z, extent.box
    middle = LonLat((box.west + box.east) / 2, (box.south + box.north) / 2)

    def seek(end: Literal["min", "max"], first: int, last: int) -> Tile | None:
        query = f"SELECT {end}(key) FROM {table} WHERE key BETWEEN ? AND ?"
        (key,) = db.execute(query, (first, last)).fetchone()
        return None if key is None else tile_of(key)

    def columns_beside(x: int) -> list[int]:
        """The nearest stored column at or west of `x`, and the nearest at or east of it."""
        west = seek("max", pack(z, 0, 0), pack(z, x, ROW_MASK))
        east = seek("min", pack(z, x, 0), pack(z, ROW_MASK, ROW_MASK))
        return [tile.x for tile in (west, east) if tile]

    # The middle is often on an edge or a corner, and a viewer may take the tile on any side.
    steps = (-_ROUNDING_DEGREES, _ROUNDING_DEGREES)
    around = {tile_at(LonLat(middle.lon + a, middle.lat + b), z) for a in steps for b in steps}
    if all(seek("min", key, key) for key in map(key_of, around)):
        return middle
    side, x = 1 << z, (extent.x0 + extent.x1) // 2
    columns = columns_beside(x)
    if len(columns) == 2 and columns[1] - columns[0] > extent.x0 + side - extent.x1:
        # The gap in the middle is wider than the one at the antimeridian, so the area spans that.
        x = (columns[1] + columns[0] + side) // 2 % side
        columns = columns_beside(x)
    x = min(columns, key=lambda column: abs(column - x), default=x)
    top, bottom = pack(z, x, 0), pack(z, x, ROW_MASK)
    ends = [tile.y for tile in (seek("min", top, bottom), seek("max", top, bottom)) if tile]
    if not ends:  # only in a damaged file, whose extent is not that of its keys
        return middle
    y = sum(ends) // 2
    rows = filter(None, (seek("max", top, pack(z, x, y)), seek("min", pack(z, x, y), bottom)))
    return centre(min(rows, key=lambda tile: abs(tile.y - y)))
