"""Writing a batch of the upstream's answers, and the job counts that go with them."""

from collections import Counter
from collections.abc import Sequence
from enum import Enum, auto
from sqlite3 import Connection
from typing import NamedTuple

from satcached.geo.tile import Tile
from satcached.store import jobs, metadata, tiles
from satcached.store.space import Space
from satcached.store.tiles import NewTile


class Absent(NamedTuple):
    tile: Tile
    checked_at: float


class Unchanged(NamedTuple):
    tile: Tile
    checked_at: float


class Arrival(NamedTuple):
    answer: NewTile | Absent | Unchanged
    use: int
    job: int | None = None  # the job that asked


class Fate(Enum):
    KEPT = auto()
    NO_ROOM = auto()
    WRONG_KIND = auto()


def write(db: Connection, arrivals: Sequence[Arrival], space: Space, now: float) -> list[Fate]:
    fates = []
    counts: Counter[tuple[int, str]] = Counter()
    sizes: Counter[int] = Counter()
    layers: set[str] = set()
    tile_format = metadata.tile_format(db)
    for answer, use, job in arrivals:
        size = 0
        if isinstance(answer, NewTile):
            if tile_format and (tile_format == metadata.VECTOR) != (
                answer.extension == metadata.VECTOR
            ):
                fates.append(Fate.WRONG_KIND)
                continue
            if not space.make_room(len(answer.data)):
                fates.append(Fate.NO_ROOM)
                continue
            tiles.put(db, answer, now, use)
            tile_format = tile_format or answer.extension
            layers.update(answer.layers)
            counter, size = "tiles_downloaded", len(answer.data)
        elif isinstance(answer, Absent):
            counter = "tiles_absent" if tiles.mark_absent(db, *answer) else "tiles_reused"
        else:
            tiles.confirm(db, *answer)
            counter = "tiles_reused"
        fates.append(Fate.KEPT)
        if job:
            counts[job, counter] += 1
            sizes[job] += size
    for (job, counter), count in counts.items():
        jobs.credit(db, job, counter, count, sizes.pop(job, 0), now)
    if tile_format:
        metadata.update(db, {"format": tile_format})
    if tile_format == metadata.VECTOR:
        metadata.note_layers(db, layers)
    metadata.follow_tiles(db)
    return fates
