"""Where a job is, what it would cost, and whether there is room and budget for it."""

import asyncio
import math
from collections import Counter
from sqlite3 import Connection

from msgspec import Struct

from satcached.base.errors import StoreError
from satcached.config.settings import for_layer
from satcached.geo.tile import Box
from satcached.jobs.check.verdict import outside_extent
from satcached.jobs.planning import place
from satcached.jobs.planning.plan import WIDE_EDGE, JobPlan, LayerCost, cost_of
from satcached.layers.layers import Layers
from satcached.links.link import Link
from satcached.store.jobs import job_rows
from satcached.store.maintenance import space
from satcached.store.tile_store import TileStore
from satcached.store.tiles import metadata

HEADER_BYTES = 500  # a typical request's and answer's
EARLIER_JOBS = 200  # how many of the newest an area is compared with


class LayerEstimate(Struct):
    name: str
    min_zoom: int
    max_zoom: int
    tiles_total: int
    tiles_cached: int
    bytes: int
    fits_disk: bool
    disk_available_bytes: int


class Estimate(Struct):
    """The counts are sums over `layers`."""

    tiles_total: int
    tiles_cached: int
    tiles_exact: bool
    bytes: int
    bytes_measured: bool
    eta_s: float | None
    fits_disk: bool
    fits_budget: bool
    disk_available_bytes: int
    budget_available_bytes: int | None
    link: str
    cost: float | None
    refusal: str | None
    bbox: tuple[float, float, float, float]
    width_m: int
    height_m: int
    place: str
    warnings: list[str]
    layers: list[LayerEstimate]


async def costs_of(plan: JobPlan, layers: Layers) -> dict[str, LayerCost]:
    costs = {}
    for name, part in plan.parts.items():
        store = layers.for_writing(name, "layers").store
        try:
            costs[name] = await store.db.read(cost_of, part, store.config)
        except StoreError as error:
            raise type(error)(for_layer(name, str(error)), error.retry_after) from None
    return costs


def refusal_of(plan: JobPlan, costs: dict[str, LayerCost]) -> str | None:
    if not plan.tiles_total:
        return f"The area lies outside the bounds or the zooms of {', '.join(plan.parts)}."
    return next((for_layer(n, cost.refusal) for n, cost in costs.items() if cost.refusal), None)


async def estimate(plan: JobPlan, layers: Layers, in_use: Link) -> Estimate:
    costs, parts = await costs_of(plan, layers), []
    growth: Counter[int] = Counter()  # of the files on each disk, which they share
    spare: dict[int, float] = {}
    for name, part in plan.parts.items():
        store, cost = layers.for_writing(name, "layers").store, costs[name]
        room, evictable = await store.db.read(_room, store)
        to_fetch = part.tiles_total - cost.tiles_cached
        size = cost.bytes_to_fetch + to_fetch * HEADER_BYTES
        fits = to_fetch == 0 or cost.bytes_to_hold <= room
        zooms = part.min_zoom, part.max_zoom
        parts.append(
            LayerEstimate(
                name, *zooms, part.tiles_total, cost.tiles_cached, size, fits, max(0, room)
            )
        )
        if to_fetch and cost.bytes_to_hold > evictable and len(plan.parts) > 1:
            disk = store.db.path.parent.stat().st_dev
            growth[disk] += cost.bytes_to_hold - evictable
            spare[disk] = space.free_disk(store.db.path) - store.config.min_free_disk
    cached, size = sum(p.tiles_cached for p in parts), sum(p.bytes for p in parts)
    links = {name: layers.for_writing(name, "layers").fetcher.link for name in plan.parts}
    link = in_use if in_use in links.values() else next(iter(links.values()), in_use)
    budget = max(0.0, link.budget.left(link.limits, with_reserve=False))
    seconds = link.seconds_for(plan.tiles_total - cached, size)
    width, height = place.size_m(plan.box)
    warnings = place.warnings(plan.box, await layers.default.db.read(_earlier_areas))
    warnings += [WIDE_EDGE] * any(part.has_wide_edge for part in plan.parts.values())
    for name, part in plan.parts.items():
        layer = layers.for_writing(name, "layers")
        if layer.origin.source and layer.origin.source.needs_description:
            warnings.append(f"The zooms and bounds of layer {name} could not be read yet.")
        if len(layers) > 1 and not layer.origin.source and not layer.peers.known():
            warnings.append(f"Layer {name} has no source, so the job waits for what it lacks.")
        if links[name] is not link:
            warnings.append(
                f"Layer {name} is on link {links[name].name}, "
                f"but the time and the budget are for link {link.name}."
            )
        warnings += filter(None, [outside_extent(name, part.extent, plan.box, plan.max_zoom)])
    return Estimate(
        tiles_total=plan.tiles_total,
        tiles_cached=cached,
        tiles_exact=all(part.exact for part in plan.parts.values()),
        bytes=size,
        bytes_measured=all(cost.measured for cost in costs.values()),
        eta_s=None if seconds is None else round(seconds, 1),
        fits_disk=all(p.fits_disk for p in parts) and all(growth[d] <= spare[d] for d in spare),
        fits_budget=size <= budget,
        disk_available_bytes=_available(parts, spare),
        budget_available_bytes=None if budget == math.inf else int(budget),
        link=link.name,
        cost=_price(parts, links),
        refusal=refusal_of(plan, costs),
        bbox=plan.box,
        width_m=round(width),
        height_m=round(height),
        place=await asyncio.to_thread(place.describe, plan.box),
        warnings=warnings,
        layers=parts,
    )


def priority_warnings(found: Estimate, layers: Layers, priority: int) -> list[str]:
    """One for each link that the job needs, and that would not take it."""
    lacking = (part.name for part in found.layers if part.tiles_cached < part.tiles_total)
    return [
        f"Link {link.name} takes only jobs of priority {link.limits.min_priority} or more. "
        f"This one has {priority}, so it waits for another link."
        for link in dict.fromkeys(
            layers.for_writing(name, "layers").fetcher.link for name in lacking
        )
        if priority < link.limits.min_priority
    ]


def _price(parts: list[LayerEstimate], links: dict[str, Link]) -> float | None:
    """Each layer's bytes at the price of its own link. None if no link has a price."""
    priced = [
        part.bytes * price / 1e6
        for part in parts
        if (price := links[part.name].limits.price_per_mb) is not None
    ]
    return sum(priced) if priced else None


def _room(db: Connection, store: TileStore) -> tuple[int, int]:
    """The bytes that new tiles could take, and how many of those are in the file already."""
    unpinned = sum(zoom.bytes - zoom.pinned_bytes for zoom in metadata.totals(db))
    return store.space(db).obtainable(), unpinned + space.file_bytes(db) - space.used_bytes(db)


def _available(parts: list[LayerEstimate], spare: dict[int, float]) -> int:
    """Each layer's room counts the same free disk, so their sum is capped by it."""
    rooms = [part.disk_available_bytes for part in parts]
    return int(max(*rooms, min(sum(rooms), sum(spare.values()) if spare else math.inf)))


def _earlier_areas(db: Connection) -> list[Box]:
    newest = job_rows.page(db, None, None, EARLIER_JOBS)
    return [job.box for job in newest if job.status is not job_rows.Status.CANCELLED]
