"""The order of new rows that fills the pages of the `tiles` table.

SQLite keeps most of a large row in overflow pages, which are full, and the rest in a leaf page.
It starts a new leaf when the next row's part does not fit, so a chance order wastes a quarter of
each leaf. The sizes are those of https://sqlite.org/fileformat.html#b_tree_pages.
"""

from bisect import bisect_right
from collections.abc import Sequence

from satcached.store.db.schema import PAGE_SIZE

_LEAF_ROOM = PAGE_SIZE - 8
_OVERFLOW_ROOM = PAGE_SIZE - 4
_MOST_IN_LEAF = PAGE_SIZE - 35
_LEAST_IN_LEAF = (PAGE_SIZE - 12) * 32 // 255 - 23
_CELL_BYTES = 12  # a row's offset, length, id and first overflow page


def leaf_order(row_sizes: Sequence[int]) -> list[int]:
    """Indexes into `row_sizes`. Each next row is the largest that the leaf still has room for."""
    cells = list(map(_bytes_in_leaf, row_sizes))
    waiting = sorted(range(len(cells)), key=cells.__getitem__)
    order, room = [], 0
    while waiting:
        fitting = bisect_right(waiting, room, key=cells.__getitem__)
        if not fitting:
            fitting, room = len(waiting), _LEAF_ROOM
        order.append(waiting.pop(fitting - 1))
        room -= cells[order[-1]]
    return order


def _bytes_in_leaf(size: int) -> int:
    if size > _MOST_IN_LEAF:
        size = _LEAST_IN_LEAF + (size - _LEAST_IN_LEAF) % _OVERFLOW_ROOM
    return _CELL_BYTES + (size if size <= _MOST_IN_LEAF else _LEAST_IN_LEAF)
