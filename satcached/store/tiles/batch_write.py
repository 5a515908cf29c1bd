"""Writing a batch of a source's answers, and the job counts that go with them."""

from collections import Counter
from collections.abc import Sequence
from enum import Enum, auto
from sqlite3 import Connection
from typing import NamedTuple

from satcached.geo.keys import key_of
from satcached.geo.tile import Tile
from satcached.media.tile_data import Absent, Answer, TileData
from satcached.store.jobs import job_rows
from satcached.store.maintenance.space import Space
from satcached.store.tiles import expiry, metadata, replacement, tile_rows
from satcached.store.tiles.replacement import Cause, Decision, NewTile


class PendingWrite(NamedTuple):
    """A source's answer for one tile, on its way to the file."""

    tile: Tile
    answer: Answer
    checked_at: float
    use: int
    job: int | None = None  # the job that asked
    expires_at: float | None = None


class WriteResult(Enum):
    WRITTEN = auto()
    NO_ROOM = auto()
    WAITS_FOR_ROOM = auto()  # only while its job is active
    WRONG_KIND = auto()
    NOT_ALLOWED = auto()  # the source says no-store


def write(
    db: Connection, batch: Sequence[PendingWrite], space: Space, now: float
) -> list[WriteResult]:
    results = _put_new_tiles(db, batch, space, now)
    marks = [n for n, pending in enumerate(batch) if isinstance(pending.answer, Absent)]
    if marks and not space.make_room_for_marks(len(marks)):
        results = [WriteResult.NO_ROOM if n in marks else r for n, r in enumerate(results)]
    counts: Counter[tuple[int, str]] = Counter()
    sizes: Counter[int] = Counter()
    for (tile, answer, checked_at, _, job, expires_at), result in zip(batch, results, strict=True):
        if result is not WriteResult.WRITTEN:
            continue
        counter = "tiles_reused"
        if isinstance(answer, TileData):
            counter = "tiles_downloaded"
        elif not isinstance(answer, Absent):
            tile_rows.confirm(db, tile, checked_at)
        elif tile_rows.mark_absent(db, tile, checked_at):
            counter = "tiles_absent"
        if expires_at is not None:
            expiry.save(db, key_of(tile), expires_at)
        if job:
            counts[job, counter] += 1
            if isinstance(answer, TileData):
                sizes[job] += len(answer.data)
                counts[job, "tiles_from_peers"] += answer.from_peer
    for (job, counter), count in counts.items():
        job_rows.credit(db, job, counter, count, sizes.pop(job, 0), now)
    metadata.follow_tiles(db)
    if WriteResult.NO_ROOM not in results:
        return results
    active = {job.seq for job in job_rows.active(db)}
    return [
        WriteResult.WAITS_FOR_ROOM if r is WriteResult.NO_ROOM and pending.job in active else r
        for pending, r in zip(batch, results, strict=True)
    ]


def _put_new_tiles(
    db: Connection, batch: Sequence[PendingWrite], space: Space, now: float
) -> list[WriteResult]:
    results = [WriteResult.WRITTEN] * len(batch)
    new = {n: (p.tile, p.answer, p.use) for n, p in enumerate(batch) if type(p.answer) is TileData}
    if not new:
        return results
    tile_format = metadata.tile_format(db) or next(iter(new.values()))[1].extension
    new_tiles = [
        NewTile(key_of(tile), answer, Cause.USE if batch[n].job is None else Cause.JOB)
        for n, (tile, answer, _) in new.items()
    ]
    for n, decision in zip(list(new), replacement.decide(db, new_tiles), strict=True):
        if decision is not Decision.WRITE:
            del new[n]
        if decision is Decision.WRONG_KIND:
            results[n] = WriteResult.WRONG_KIND
    if space.make_room_for_batch([len(answer.data) for _, answer, _ in new.values()]):
        tile_rows.put(db, list(new.values()), now)
    else:
        for n, (tile, answer, _) in new.items():
            held = tile_rows.info(db, tile)
            if (held and held.size >= len(answer.data)) or space.make_room(len(answer.data)):
                tile_rows.put(db, [new[n]], now)
            else:
                results[n] = WriteResult.NO_ROOM
    metadata.update(db, {"format": tile_format})
    if tile_format == metadata.VECTOR:
        metadata.note_layers(db, (name for _, a, _ in new.values() for name in a.vector_layers))
    return results
