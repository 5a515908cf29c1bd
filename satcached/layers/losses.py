"""What a layer has lost: its whole file, or tiles that failed their checksum."""

import contextlib
from collections import deque
from sqlite3 import Connection

from satcached.base.errors import StoreError
from satcached.geo.keys import tile_of
from satcached.store.jobs import job_layers, job_rows
from satcached.store.tile_store import TileStore
from satcached.store.tiles import tile_rows

MAX_WATCHED_TILES = 1000


class Losses:
    """A layer's losses since it was opened.

    Each is a problem until the pinned tiles are back. Then it is a warning, since the disk may
    be failing or not mounted.
    """

    def __init__(self, layer: str, store: TileStore, *, was_file_lost: bool) -> None:
        self._layer, self._db, self._node_db = layer, store.db, store.node.db
        self._was_file_lost = self._is_refilling = was_file_lost
        self._corrupt_found = 0
        self._lacking_keys: deque[int] = deque(maxlen=MAX_WATCHED_TILES)

    def note_corrupt_tile(self, key: int) -> None:
        self._corrupt_found += 1
        self._lacking_keys.append(key)

    def problems(self) -> list[str]:
        self._notice_what_is_back()
        found = self._sentences(file=self._is_refilling, tiles=bool(self._lacking_keys))
        return [f"{each} This ends when the pinned tiles are back." for each in found]

    def warnings(self) -> list[str]:
        self._notice_what_is_back()
        return self._sentences(
            file=self._was_file_lost and not self._is_refilling,
            tiles=bool(self._corrupt_found and not self._lacking_keys),
        )

    def _sentences(self, *, file: bool, tiles: bool) -> list[str]:
        lost = f"{self._db.path} was missing, so a new file was made."
        corrupt = f"Tiles have failed their checksum ({self._corrupt_found:,}); check the disk."
        return [lost] * file + [corrupt] * tiles

    def _notice_what_is_back(self) -> None:
        with contextlib.suppress(StoreError):
            keys = self._lacking_keys
            while keys and not self._db.read_on_loop(_is_lacking, keys[0]):
                keys.popleft()
            if self._is_refilling:
                job_ids = self._node_db.read_on_loop(job_layers.job_ids, self._layer)
                self._is_refilling = any(map(self._lacks_tiles, job_ids))

    def _lacks_tiles(self, job_id: str) -> bool:
        job = self._node_db.read_on_loop(job_rows.find, job_id)
        if not (job and job.pinned):
            return False
        layers = self._node_db.read_on_loop(job_layers.of_job, job)
        wanted = sum(each.tiles_total for each in layers if each.name == self._layer)
        part = self._db.read_on_loop(job_rows.find, job_id)
        answered = part.tiles_downloaded + part.tiles_reused + part.tiles_absent if part else 0
        return answered < wanted


def _is_lacking(db: Connection, key: int) -> bool:
    try:
        is_back = tile_rows.read(db, key) or tile_rows.absent_since(db, tile_of(key))
    except tile_rows.ChecksumError:
        return True
    return not is_back and bool(job_rows.pinning(db, key))
