"""The store's side of an import: a job that grows, batch by batch, to pin what arrives."""

import asyncio
from sqlite3 import Connection
from typing import NamedTuple

import msgspec

from satcached.base.errors import (
    Conflict,
    Invalid,
    NoRoom,
    NotFound,
    SatcachedError,
)
from satcached.geo.keys import key_of
from satcached.geo.tile import Box
from satcached.jobs.planning.plan import MAX_JOB_TILES
from satcached.store.jobs import imports, job_rows
from satcached.store.jobs.job_rows import Job, Status
from satcached.store.maintenance import space
from satcached.store.tile_store import TileStore
from satcached.store.tiles import area_queries, metadata, replacement, tile_rows, tileset
from satcached.store.tiles.replacement import Cause, Decision, NewTile
from satcached.transfer.area import AreaPart, size_of
from satcached.transfer.batches import CheckedBatch, TileRow, whole_tiles
from satcached.transfer.header import (
    AreaSize,
    ImportHeader,
    refuse_unless_possible,
)

BROKEN_OFF = "The import was broken off; run it again."


class _UnderWay(NamedTuple):
    area: AreaSize | None = None
    tileset: str | None = None


class Importer:
    """The writer of imported tiles into one store. Each step gives the job as it then is."""

    def __init__(self, store: TileStore) -> None:
        self._store, self._clock, self._time = store, store.node.clock, store.node.time
        self._under_way: dict[str, _UnderWay] = {}

    async def check(self, header: ImportHeader) -> None:
        await self._store.db.read(refuse_unless_possible, self._store.config, header)

    async def begin(self, job_id: str, header: ImportHeader) -> Job:
        self._under_way[job_id] = _UnderWay(header.area, header.tileset)
        try:
            return await self._store.db.write(self._begin, job_id, header)
        except SatcachedError:
            self._under_way.pop(job_id, None)
            raise

    async def add(self, job_id: str, rows: list[TileRow]) -> Job:
        """Tiles that are not whole, and repeated addresses, are left out."""
        return await self.add_checked(job_id, await asyncio.to_thread(whole_tiles, rows))

    async def add_checked(self, job_id: str, batch: CheckedBatch) -> Job:
        now = self._time.now()
        for _, new in batch:
            new.checked_at = now
        return await self._store.db.write_lazily(self._add, job_id, batch)

    async def add_area(self, job_id: str, part: AreaPart) -> Job:
        """Comes after the tiles: one that is sent later would count as repeated."""
        return await self._store.db.write_lazily(self._add_area, job_id, part, self._state(job_id))

    async def finish(self, job_id: str) -> Job:
        job = await self._store.db.write(self._finish, job_id, self._state(job_id).area)
        self._under_way.pop(job_id, None)
        return job

    async def abort(self, job_id: str) -> Job:
        """What has arrived stays pinned. A job that is not importing is left as it is."""

        def write(db: Connection) -> Job | None:
            job, now = job_rows.find(db, job_id), self._clock.wall()
            if job is None or job.status is not Status.IMPORTING:
                return job
            ending = {"status": Status.FAILED, "error": BROKEN_OFF, "finished_at": now}
            return job_rows.update(
                db, job, now, tiles_total=max(job.tiles_total, _size(db, job)), **ending
            )

        job = await self._store.db.write(write)
        self._under_way.pop(job_id, None)
        if job is None:
            raise NotFound(f"There is no job {job_id}.")
        return job

    def _state(self, job_id: str) -> _UnderWay:
        """An unknown import gets an empty record; the transaction then says what is wrong."""
        return self._under_way.get(job_id, _UnderWay())

    def _begin(self, db: Connection, job_id: str, header: ImportHeader) -> Job:
        refuse_unless_possible(db, self._store.config, header)
        if header.tileset and tileset.load(db) is None and metadata.is_empty(db):
            tileset.save(db, tileset.Tileset(header.tileset, origin=""), None)
        if header.attribution:
            metadata.update(db, {"attribution": header.attribution} | metadata.read(db))
        if header.vector and header.vector_layers:
            metadata.describe_layers(db, msgspec.to_builtins(header.vector_layers))
        now, finest, area = (
            self._clock.wall(),
            max(header.extents),
            header.area or AreaSize(0),
        )
        record = Job(
            id=job_id,
            kind="import",
            name=header.name,
            status=Status.IMPORTING,
            priority=50,
            pinned=True,
            min_zoom=min(header.extents).z,
            max_zoom=finest.z,
            tiles_total=max(header.tiles, area.tiles) + area.unlisted,
            created_at=now,
            updated_at=now,
            started_at=now,
            **(Box(*area.bbox) if area.bbox else finest.box)._asdict(),
        )
        return job_rows.insert(db, record, None, [])

    def _add(self, db: Connection, job_id: str, batch: CheckedBatch) -> Job:
        """Each statement covers many tiles, because it competes for the GIL."""
        job, now = _importing(db, job_id), self._clock.wall()
        replacement.refuse_other_kind(db, {new.extension == metadata.VECTOR for _, new in batch})
        first = {key_of(row[0]): row for row in reversed(batch)}
        keys = imports.add_keys(db, job.seq, first)
        offered = [NewTile(key, first[key][1], Cause.IMPORT) for key in keys]
        decided = replacement.decide(db, offered)
        fresh = [first[k] for k, d in zip(keys, decided, strict=True) if d is Decision.WRITE]
        if fresh:
            tile_format = metadata.tile_format(db) or batch[0][1].extension
            self._put(db, fresh, now)
            metadata.update(db, {"format": tile_format})
        surveyed = []
        for (key, _, cause), decision in zip(offered, decided, strict=True):
            tile, new = first[key]
            if decision is Decision.MARK_ABSENT:
                tile_rows.mark_absent(db, tile, new.checked_at)
            elif decision is Decision.SAME and cause is Cause.COPY:
                tile_rows.confirm(db, tile, new.checked_at)
            elif decision in (Decision.WRITE, Decision.SAME) and cause.is_survey:
                surveyed.append(key)
        imports.mark_imported(db, surveyed)
        size = sum(len(new.data) for _, new in fresh)
        job_rows.credit(db, job.seq, "tiles_downloaded", len(fresh), size, now)
        job_rows.credit(db, job.seq, "tiles_reused", len(keys) - len(fresh), 0, now)
        if metadata.tile_format(db) == metadata.VECTOR:
            metadata.note_layers(db, (layer for _, new in batch for layer in new.vector_layers))
        metadata.follow_tiles(db)
        return job_rows.get(db, job_id)

    def _put(self, db: Connection, fresh: CheckedBatch, now: float) -> None:
        room = self._store.space(db)
        rows = [(tile, new, next(self._store.uses)) for tile, new in fresh]
        if room.make_room_for_batch([len(new.data) for _, new in fresh]):
            tile_rows.put(db, rows, now)
            return
        for row in rows:  # one by one, so that no more is evicted than must be
            if not room.make_room(len(row[1].data)):
                raise NoRoom(room.why_full())
            tile_rows.put(db, [row], now)

    def _add_area(self, db: Connection, job_id: str, part: AreaPart, state: _UnderWay) -> Job:
        job, room, held = _importing(db, job_id), self._store.space(db), tileset.load(db)
        if state.area is None:
            raise Conflict("This import was begun without an `area`.")
        imports.widen_job(db, job.seq, part.spans + part.absent)
        if _size(db, job) > 2 * MAX_JOB_TILES:  # its tiles, and an area beside them
            raise Invalid(f"An import's area may have {MAX_JOB_TILES:,} tiles.")
        # What another tile set lacks says nothing about ours.
        absent = part.absent if held is None or held.name == state.tileset else []
        if not room.make_room(size_of(absent) * space.MARK_BYTES):
            raise NoRoom(room.why_full())
        imports.mark_absent(db, absent, min(part.absent_at, self._time.now()))
        metadata.follow_tiles(db)
        return job

    def _finish(self, db: Connection, job_id: str, area: AreaSize | None) -> Job:
        """The job is `completed` only if the store now answers for all of its area."""
        job, now, area = _importing(db, job_id), self._clock.wall(), area or AreaSize(0)
        zooms = [z for z, _ in job_rows.tiles_by_zoom(db, job.seq)] or [job.min_zoom, job.max_zoom]
        total = max(_size(db, job), area.tiles) + area.unlisted
        stored, absent = area_queries.count_job(db, job.seq, area_queries.Cutoffs())
        missing, error = total - stored - absent, None
        if missing:
            error = f"The file lacks {missing:,} of the {total:,} tiles of its area."
            error += "" if area.unlisted else " `satcached jobs retry` fetches them."
        downloaded = min(job.tiles_downloaded, stored)
        return job_rows.update(
            db,
            job,
            now,
            status=Status.FAILED if error else Status.COMPLETED,
            error=error,
            min_zoom=min(zooms),
            max_zoom=max(zooms),
            tiles_total=total,
            tiles_downloaded=downloaded,
            tiles_reused=stored - downloaded,
            tiles_absent=absent,
            tiles_failed=missing,
            finished_at=now,
        )


def _size(db: Connection, job: Job) -> int:
    return sum(count for _, count in job_rows.tiles_by_zoom(db, job.seq))


def _importing(db: Connection, job_id: str) -> Job:
    return refuse_unless_importing(job_rows.get(db, job_id))


def refuse_unless_importing(job: Job) -> Job:
    if job.status is not Status.IMPORTING:
        raise Conflict(f"The job is {job.status}, not an import under way.")
    return job
