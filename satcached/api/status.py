"""/api/v1/status: the whole picture. Every figure is a running total, so it is quick."""

import socket
from sqlite3 import Connection
from typing import Literal

from msgspec import Struct

from satcached import __version__
from satcached.api import link
from satcached.api.families import V1
from satcached.api.link import LinkView
from satcached.api.routing import Call, Routes
from satcached.api.services import Services
from satcached.errors import StoreError
from satcached.store import jobs, metadata, space

routes = Routes(V1, "Link and status")


class Health(Struct):
    status: Literal["ok", "degraded"]


class ZoomView(Struct):
    zoom: int
    tiles: int
    bytes: int


class StoreView(Struct):
    tileset: str | None
    max_size: int
    format: str | None = None
    tiles: int = 0
    bytes: int = 0
    pinned_bytes: int = 0
    file_bytes: int = 0
    free_disk_bytes: int = 0
    zooms: list[ZoomView] = []


class QueueView(Struct):
    jobs: dict[str, int] = {}
    tiles_left: int = 0
    stale_tiles: int = 0


class ReadsView(Struct):
    hits: int
    misses: int
    hit_rate: float | None
    hot_bytes: int


class StatusView(Struct):
    name: str
    version: str
    status: Literal["ok", "degraded"]
    problems: list[str]
    uptime_s: float
    store: StoreView
    link: LinkView
    queue: QueueView
    reads: ReadsView


def problems_of(services: Services) -> list[str]:
    """What needs a person. A link that is down does not: that is ordinary life."""
    store = services.store
    found = (store.db.damage, store.intake.obstacle, services.uplink.mismatch)
    return list(dict.fromkeys(str(problem) for problem in found if problem))


def health_of(services: Services) -> Health:
    return Health("degraded" if problems_of(services) else "ok")


def snapshot(services: Services) -> StatusView:
    store, reads = services.store, services.cache.reads
    held = StoreView(services.uplink.tileset, int(store.config.max_size))
    queue = QueueView(
        tiles_left=services.scheduler.tiles_left, stale_tiles=len(services.cache.background)
    )

    def fill(db: Connection) -> None:
        zooms = metadata.totals(db)
        held.zooms = [ZoomView(zoom.extent.z, zoom.tiles, zoom.bytes) for zoom in zooms]
        held.tiles = sum(zoom.tiles for zoom in zooms)
        held.bytes = sum(zoom.bytes for zoom in zooms)
        held.pinned_bytes = sum(zoom.pinned_bytes for zoom in zooms)
        held.format = metadata.tile_format(db)
        held.file_bytes = space.file_bytes(db)
        held.free_disk_bytes = space.free_disk(store.config.path)
        queue.jobs = jobs.count_by_status(db)

    unreadable = []
    try:
        store.db.peek(fill)
    except (StoreError, OSError) as error:
        unreadable.append(str(error))
    problems = list(dict.fromkeys(problems_of(services) + unreadable))
    asked = reads.hits + reads.misses
    return StatusView(
        name=socket.gethostname(),
        version=__version__,
        status="degraded" if problems else "ok",
        problems=problems,
        uptime_s=round(store.clock.monotonic() - services.started, 1),
        store=held,
        link=link.view(services),
        queue=queue,
        reads=ReadsView(
            reads.hits,
            reads.misses,
            reads.hits / asked if asked else None,
            services.cache.hot.bytes,
        ),
    )


@routes.add("GET", "/api/v1/status")
async def get_status(call: Call) -> StatusView:
    """Store, link, queue and hit rate."""
    return snapshot(call.services)
