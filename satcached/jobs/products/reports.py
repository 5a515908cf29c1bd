"""A job's manifest and summary, as text."""

from collections.abc import AsyncIterator, Mapping
from sqlite3 import Connection

from satcached.base.clock import timestamp
from satcached.base.text import one_line
from satcached.config.units import format_duration, format_size
from satcached.geo.span import Span
from satcached.geo.tile import Tile, centre
from satcached.jobs.coverage import Coverage
from satcached.jobs.readiness import of_coverage
from satcached.store.db.database import Database
from satcached.store.jobs import job_rows
from satcached.store.jobs.job_rows import Job
from satcached.store.tiles import area_queries

MANIFEST_HEADER = "z,x,y,status,latitude,longitude,size_bytes,sha256,version,updated_at\r\n"
ROWS_AT_ONCE = 2048


async def manifest(db: Database, job: Job) -> AsyncIterator[bytes]:
    """CSV with a row for every tile, stored or not. No field holds anybody's text."""
    yield MANIFEST_HEADER.encode()
    for z, _ in await db.read(job_rows.tiles_by_zoom, job.seq):
        for column in await db.read(job_rows.spans, job.seq, z):
            for y in range(column.y0, column.y1 + 1, ROWS_AT_ONCE):
                part = column._replace(y0=y, y1=min(y + ROWS_AT_ONCE - 1, column.y1))
                yield await db.read(_rows, part)


def _rows(db: Connection, column: Span) -> bytes:
    stored = dict(area_queries.listing(db, column))

    def row(tile: Tile, status: str) -> str:
        lon, lat = centre(tile)
        details = ",,,"
        if info := stored.get(tile):
            details = f"{info.size},{info.sha256.hex()},{info.version},{timestamp(info.updated_at)}"
        return f"{tile.z},{tile.x},{tile.y},{status},{lat:.7f},{lon:.7f},{details}\r\n"

    runs = area_queries.runs(db, column)
    return "".join(row(tile, status) for status, run in runs for tile in run.tiles()).encode()


def summary(job: Job, image_note: str | None = None) -> str:
    zooms = f"{job.min_zoom} to {job.max_zoom}" if job.min_zoom < job.max_zoom else job.min_zoom
    took = job.finished_at and job.started_at and max(0.0, job.finished_at - job.started_at)
    lines = {
        "Id": job.id,
        "Name": job.name,
        "Status": job.status,
        "Reason": job.error,
        "Area (W, S, E, N)": ", ".join(f"{degrees:.6f}" for degrees in job.box),
        "Zoom": zooms,
        "Tiles": f"{job.tiles_total:,}",
        "  downloaded": f"{job.tiles_downloaded:,} ({format_size(job.bytes_downloaded)})",
        "    from peers": f"{job.tiles_from_peers:,}" if job.tiles_from_peers else None,
        "  reused": f"{job.tiles_reused:,}",
        "  absent upstream": f"{job.tiles_absent:,}",
        "  failed": f"{job.tiles_failed:,}",
        "Image": image_note,
        "Created": timestamp(job.created_at),
        "Finished": job.finished_at and timestamp(job.finished_at),
        "Took": format_duration(took) if took else None,
    }
    return _labelled(lines)


def with_readiness(written: str, coverage: Coverage) -> str:
    """A summary that ends with what is on board now, in place of what it said before."""
    found = of_coverage(coverage)
    lines = {
        "Readiness": found.sentence,
        "Finest full zoom": "none" if found.finest_full_zoom is None else found.finest_full_zoom,
        "Warning": found.warning,
    }
    for layer in coverage.layers if len(coverage.layers) > 1 else ():
        lines[f"  {layer.name}"] = f"{layer.tiles_present:,} of {layer.tiles_total:,} tiles"
    return written.partition("\nReadiness:")[0].rstrip("\n") + "\n" + _labelled(lines)


def _labelled(lines: Mapping[str, object]) -> str:
    return "".join(
        f"{label + ':':<20}{one_line(str(value))}\n"
        for label, value in lines.items()
        if value is not None
    )
