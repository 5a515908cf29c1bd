"""The store's side of an import: a job that grows, batch by batch, to pin what arrives."""

import asyncio
import contextlib
import uuid
from sqlite3 import Connection
from typing import Annotated

from msgspec import Meta, Struct

from satcached import media
from satcached.errors import BadTile, Conflict, Invalid, NoRoom
from satcached.geo.span import Span
from satcached.geo.tile import Tile
from satcached.prefetch.plan import MAX_JOB_TILES
from satcached.store import census, jobs, metadata, pins, space, tiles, tileset
from satcached.store.jobs import Job, Status
from satcached.store.keys import key_of
from satcached.store.store import Store
from satcached.store.tiles import NewTile
from satcached.units import format_size

MAX_BATCH_TILES = 1000

Parcel = tuple[int, int, int, bytes]  # z, x, y in XYZ order, and the tile


class Offer(Struct, kw_only=True):
    """What an import is about to bring. `extents` is z, x0, x1, y0, y1 for each zoom."""

    name: Annotated[str, Meta(max_length=200)]
    tiles: Annotated[int, Meta(ge=1, le=MAX_JOB_TILES)]
    bytes: Annotated[int, Meta(ge=0, le=2**53)]
    vector: bool
    extents: Annotated[list[Span], Meta(min_length=1, max_length=23)]
    tileset: Annotated[str, Meta(min_length=1, max_length=500)] | None = None
    attribution: Annotated[str, Meta(max_length=1000)] | None = None


class Importer:
    def __init__(self, store: Store) -> None:
        self._store = store

    async def begin(self, offer: Offer) -> Job:
        corners = [Tile(e.z, x, y) for e in offer.extents for x, y in ((e.x0, e.y0), (e.x1, e.y1))]
        if not all(corner.is_valid for corner in corners):
            raise Invalid.of({"extents": "`extents` must lie within their zooms' grids."})
        return await self._store.db.write(self._begin, offer)

    async def add(self, job_id: str, parcels: list[Parcel]) -> Job:
        """Tiles that are not whole, and repeated addresses, are left out."""
        good = await asyncio.to_thread(_checked, parcels, self._store.time.now())
        return await self._store.db.write_lazily(self._add, job_id, good)

    async def finish(self, job_id: str) -> Job:
        def write(db: Connection) -> Job:
            job, now = _importing(db, job_id), self._store.clock.wall()
            total = job.tiles_downloaded + job.tiles_reused
            return jobs.update(
                db, job, now, status=Status.COMPLETED, tiles_total=total, finished_at=now
            )

        return await self._store.db.write(write)

    def _begin(self, db: Connection, offer: Offer) -> Job:
        _refuse_other_kind(db, offer.vector)
        held = tileset.load(db)
        if (offer.tileset == tileset.DEMO) != (held is not None and held.origin == tileset.DEMO):
            raise Conflict("The demo's made-up tiles are never mixed with real ones.")
        room = self._store.space(db)
        # Pinned tiles in the same place are probably about to be replaced.
        replaced = sum(count.pinned_bytes for count in census.count(db, offer.extents).values())
        needed, free = (offer.bytes - replaced) * space.OVERHEAD, max(0, room.obtainable())
        if needed > free:
            raise NoRoom(
                f"The import needs {format_size(needed)}, but there is room for "
                f"{format_size(free)} within store.max_size and store.min_free_disk."
            )
        if offer.tileset and held is None and metadata.is_empty(db):
            tileset.save(db, tileset.Tileset(offer.tileset, origin=""), None)
        if offer.attribution:
            metadata.update(db, {"attribution": offer.attribution} | metadata.read(db))
        now, finest = self._store.clock.wall(), max(offer.extents)
        record = Job(
            id=str(uuid.uuid4()),
            kind="import",
            name=offer.name,
            status=Status.IMPORTING,
            priority=50,
            pinned=True,
            min_zoom=min(offer.extents).z,
            max_zoom=finest.z,
            tiles_total=offer.tiles,
            created_at=now,
            updated_at=now,
            started_at=now,
            **finest.box._asdict(),
        )
        return jobs.insert(db, record, None, [])

    def _add(self, db: Connection, job_id: str, batch: list[NewTile]) -> Job:
        job, room, now = _importing(db, job_id), self._store.space(db), self._store.clock.wall()
        for new in batch:
            _refuse_other_kind(db, new.extension == metadata.VECTOR)
            if not jobs.add_key(db, job.seq, key_of(new.tile)):
                continue
            pins.reconcile_tile(db, key_of(new.tile))
            if _is_held(db, new):
                jobs.credit(db, job.seq, "tiles_reused", 1, 0, now)
                continue
            if not room.make_room(len(new.data)):
                raise NoRoom(room.why_full())
            if metadata.is_empty(db):
                metadata.update(db, {"format": new.extension})
            tiles.put(db, [(new, next(self._store.uses))], now)
            jobs.credit(db, job.seq, "tiles_downloaded", 1, len(new.data), now)
        if metadata.tile_format(db) == metadata.VECTOR:
            metadata.note_layers(db, (layer for new in batch for layer in new.layers))
        metadata.follow_tiles(db)
        return jobs.get(db, job_id)


def _checked(parcels: list[Parcel], now: float) -> list[NewTile]:
    good = []
    for z, x, y, data in parcels:
        with contextlib.suppress(BadTile):
            kind, layers = media.check(data)
            if Tile(z, x, y).is_valid:
                good.append(NewTile(Tile(z, x, y), data, kind.extension, now, layers))
    return good


def _is_held(db: Connection, new: NewTile) -> bool:
    with contextlib.suppress(tiles.Rotten):
        held = tiles.read(db, key_of(new.tile))
        return held is not None and held[0] == new.data
    return False


def _importing(db: Connection, job_id: str) -> Job:
    job = jobs.get(db, job_id)
    if job.status is not Status.IMPORTING:
        raise Conflict(f"The job is {job.status}, not an import under way.")
    return job


def _refuse_other_kind(db: Connection, is_vector: bool) -> None:
    held = metadata.tile_format(db)
    if held and (held == metadata.VECTOR) != is_vector:
        ours, theirs = ("raster", "vector") if is_vector else ("vector", "raster")
        raise Conflict(f"The store holds {ours} tiles, so it cannot take {theirs} ones.")
