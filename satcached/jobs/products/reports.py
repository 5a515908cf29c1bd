"""A job's manifest and summary, as text."""

import itertools
import json
from collections.abc import AsyncIterator, Mapping
from sqlite3 import Row

from satcached.base.clock import timestamp
from satcached.base.text import one_line
from satcached.config.units import format_duration, format_size
from satcached.geo.keys import tile_of
from satcached.geo.tile import centre
from satcached.jobs.check.verdict import AreaCheck
from satcached.store.db.database import Database
from satcached.store.db.queries import Query
from satcached.store.jobs.job_rows import Job

MANIFEST_HEADER = "z,x,y,status,latitude,longitude,size_bytes,sha256,version,updated_at\r\n"
ROWS_AT_ONCE = 2048

_SPANS = "SELECT first, last FROM job_spans WHERE job = ? AND first > ? ORDER BY first LIMIT ?"
_TILES = """SELECT value, size, sha256, version, updated_at, CASE
        WHEN ledger.key IS NOT NULL THEN 'stored'
        WHEN EXISTS (SELECT 1 FROM absent WHERE absent.key = value) THEN 'absent'
        ELSE 'missing' END
    FROM json_each(?) AS asked
    LEFT JOIN ledger ON ledger.key = value LEFT JOIN tiles ON tiles.id = tile_id ORDER BY asked.key
"""


async def manifest(db: Database, job: Job) -> AsyncIterator[bytes]:
    """CSV with a row for every tile, stored or not. No field holds anybody's text."""
    yield MANIFEST_HEADER.encode()
    after = -1
    while spans := await db.query(Query(_SPANS, (job.seq, after, ROWS_AT_ONCE), tuple)):
        keys = (key for first, last in spans for key in range(first, last + 1))
        while page := list(itertools.islice(keys, ROWS_AT_ONCE)):
            yield "".join(await db.query(Query(_TILES, [json.dumps(page)], _line))).encode()
        after = spans[-1][0]


def _line(row: Row) -> str:
    key, size, sha256, version, updated_at, status = row
    tile = tile_of(key)
    lon, lat = centre(tile)
    details = f"{size},{sha256.hex()},{version},{timestamp(updated_at)}" if sha256 else ",,,"
    return f"{tile.z},{tile.x},{tile.y},{status},{lat:.7f},{lon:.7f},{details}\r\n"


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


def with_readiness(written: str, found: AreaCheck) -> str:
    """A summary that ends with what is on board now, in place of what it said before."""
    lines = {
        "Readiness": found.sentence,
        "Finest full zoom": "none" if found.finest_full_zoom is None else found.finest_full_zoom,
        "Warning": found.warning,
    }
    for layer in found.layers if len(found.layers) > 1 else ():
        lines[f"  {layer.name}"] = f"{layer.tiles_present:,} of {layer.tiles_total:,} tiles"
    return written.partition("\nReadiness:")[0].rstrip("\n") + "\n" + _labelled(lines)


def _labelled(lines: Mapping[str, object]) -> str:
    return "".join(
        f"{label + ':':<20}{one_line(str(value))}\n"
        for label, value in lines.items()
        if value is not None
    )
