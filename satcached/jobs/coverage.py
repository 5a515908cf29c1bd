"""Is all of a job on board? Answered from the store as it is now, not from the job's counters."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from sqlite3 import Connection
from typing import Any, NamedTuple

from msgspec import Struct
from msgspec.structs import astuple

from satcached.base.errors import StoreError
from satcached.config.settings import DEFAULT_LAYER, for_layer
from satcached.geo.span import Span, join_columns, to_geojson
from satcached.jobs.parts import Part
from satcached.jobs.readiness import ZoomCoverage, assess, outside_extent
from satcached.layers.layers import Layers
from satcached.store.jobs import job_rows
from satcached.store.jobs.job_rows import Job
from satcached.store.tiles import area_queries
from satcached.store.tiles.area_queries import Presence

MAX_FEATURES = 2000
NO_ZOOM = -1  # as a filter, it leaves out every outline


class Tally(NamedTuple):
    """What one file holds of a job. `oldest` is when its oldest tile was fetched or confirmed."""

    zooms: Sequence[ZoomCoverage] = ()
    bytes: int = 0
    oldest: float | None = None


class LayerCoverage(Struct):
    name: str
    complete: bool
    finest_full_zoom: int | None
    warning: str | None
    tiles_total: int
    tiles_present: int
    tiles_absent: int
    tiles_missing: int
    bytes: int
    zooms: list[ZoomCoverage]


class Coverage(Struct):
    """`absent` tiles are those that the upstream does not have; `missing` ones could be fetched."""

    id: str
    complete: bool
    finest_full_zoom: int | None
    warning: str | None
    tiles_total: int
    tiles_present: int
    tiles_absent: int
    tiles_missing: int
    bytes: int
    zooms: list[ZoomCoverage]
    missing: dict[str, Any]
    missing_truncated: bool
    layers: list[LayerCoverage]


class JobSize(Struct):
    """Deleting the job frees `bytes_freed`; other jobs pin the rest of `bytes`."""

    id: str
    tiles: int = 0
    bytes: int = 0
    bytes_freed: int = 0
    layers_unavailable: list[str] = []  # their tiles are neither counted nor deleted


async def of_job(
    job: Job, parts: list[Part], layers: Layers, only_zoom: int | None, only_layer: str | None
) -> Coverage:
    """The filters narrow the GeoJSON; the counts are always the whole job's."""
    features: list[dict[str, Any]] = []
    by_layer, truncated = [], False
    for part in parts:
        held = Tally()
        gaps: list[dict[str, Any]] = []
        fault = None
        try:
            if part.layer and part.record:
                zoom = only_zoom if only_layer in (None, part.name) else NO_ZOOM
                held, gaps, is_cut = await part.layer.db.read(
                    _count_and_outline, part.record.seq, zoom
                )
                truncated |= is_cut
            elif part.layer is None:
                fault = layers.why_not_writable(part.name)
        except StoreError as error:
            if part.name == DEFAULT_LAYER:
                raise
            fault = for_layer(part.name, str(error))
        by_layer.append(of_part(job, part, held, fault))
        for feature in gaps if len(parts) > 1 else ():
            feature["properties"]["layer"] = part.name
        features += gaps
    zooms = summed(zoom for layer in by_layer for zoom in layer.zooms)
    found = assess(zooms, sum(part.tiles_total for part in parts))
    return Coverage(
        id=job.id,
        complete=found.complete and all(layer.complete for layer in by_layer),
        finest_full_zoom=found.finest_full_zoom,
        warning=" ".join(filter(None, (layer.warning for layer in by_layer))) or None,
        tiles_total=found.tiles_total,
        tiles_present=found.tiles_present,
        tiles_absent=found.tiles_absent,
        tiles_missing=found.tiles_total - found.tiles_present - found.tiles_absent,
        bytes=sum(layer.bytes for layer in by_layer),
        zooms=zooms,
        missing={"type": "FeatureCollection", "features": features[:MAX_FEATURES]},
        missing_truncated=truncated or len(features) > MAX_FEATURES,
        layers=by_layer,
    )


def of_part(job: Job, part: Part, held: Tally, fault: str | None) -> LayerCoverage:
    found = assess(held.zooms, part.tiles_total)
    missing = found.tiles_total - found.tiles_present - found.tiles_absent
    # An overlay may rightly be empty here, and so is a layer whose bounds lie elsewhere.
    may_be_empty = not part.tiles_total or (part.layer is not None and part.layer.config.overlay)
    warnings = (
        fault,
        found.warning and for_layer(part.name, found.warning),
        outside_extent(part.name, part.extent, job.box, job.max_zoom),
    )
    return LayerCoverage(
        name=part.name,
        complete=found.complete or (may_be_empty and not missing),
        finest_full_zoom=found.finest_full_zoom,
        warning=" ".join(filter(None, warnings)) or None,
        tiles_total=found.tiles_total,
        tiles_present=found.tiles_present,
        tiles_absent=found.tiles_absent,
        tiles_missing=missing,
        bytes=held.bytes,
        zooms=list(held.zooms),
    )


def summed(zooms: Iterable[ZoomCoverage]) -> list[ZoomCoverage]:
    rows = itertools.groupby(sorted(map(astuple, zooms)), lambda row: row[0])
    return [ZoomCoverage(z, *map(sum, list(zip(*same, strict=True))[1:])) for z, same in rows]


def _count_and_outline(
    db: Connection, job_seq: int, only_zoom: int | None
) -> tuple[Tally, list[dict[str, Any]], bool]:
    """The counts, the outlines of the gaps, and whether there are more gaps, from one snapshot."""
    held = tally(db, job_seq)
    incomplete = (
        column
        for zoom in held.zooms
        if zoom.tiles_present < zoom.tiles_total and only_zoom in (None, zoom.zoom)
        for column in job_rows.spans(db, job_seq, zoom.zoom)
    )
    gaps, truncated = outline(db, incomplete, ("missing", "absent"))
    return held, gaps["features"], truncated


def tally(db: Connection, job_seq: int) -> Tally:
    zooms, size, times = [], 0, []
    for z, total in job_rows.tiles_by_zoom(db, job_seq):
        present, zoom_size, oldest, absent = area_queries.measure_job(db, job_seq, z)
        zooms.append(ZoomCoverage(z, total, present, absent, total - present - absent))
        size += zoom_size
        times += [] if oldest is None else [oldest]
    return Tally(zooms, size, min(times, default=None))


def outline(
    db: Connection, columns: Iterable[Span], wanted: tuple[Presence, ...]
) -> tuple[dict[str, Any], bool]:
    """A FeatureCollection of rectangles of tiles, and whether it was cut at MAX_FEATURES."""
    runs = (run for column in columns for run in area_queries.runs(db, column) if run[0] in wanted)
    taken = list(itertools.islice(runs, 10 * MAX_FEATURES))
    features = list(itertools.islice(_features(taken, wanted), MAX_FEATURES + 1))
    truncated = len(features) > MAX_FEATURES or next(runs, None) is not None
    return {"type": "FeatureCollection", "features": features[:MAX_FEATURES]}, truncated


def _features(
    runs: list[tuple[Presence, Span]], wanted: tuple[Presence, ...]
) -> Iterator[dict[str, Any]]:
    for presence in wanted:
        for span in join_columns(span for found, span in runs if found == presence):
            properties = {"zoom": span.z, "status": presence, "tiles": span.size}
            yield {"type": "Feature", "geometry": to_geojson(span), "properties": properties}
