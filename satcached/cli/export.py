"""satcached export"""

import contextlib
import sqlite3
from pathlib import Path
from sqlite3 import Connection

import click

from satcached.cli import display, settings
from satcached.cli.client import pick
from satcached.cli.options import Degrees, ZoomRange, config_option, demo_option, json_option
from satcached.errors import Conflict, NotFound
from satcached.geo.span import Span
from satcached.geo.tile import MAX_ZOOM
from satcached.prefetch.plan import AreaSpec, make_plan
from satcached.store import jobs, schema
from satcached.store.connections import connect_for_reading, explain
from satcached.transfer.exporter import Export
from satcached.units import format_count, format_size

Box = tuple[float, float, float, float]


@click.command("export")
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
@click.option("--job", metavar="JOB", help="Only this job's tiles: its name, or its id's start.")
@click.option("--bbox", type=Degrees("W,S,E,N"), help="Only the tiles in this box.")
@click.option("--zoom", type=ZoomRange(), default=f"0-{MAX_ZOOM}", help="Only these zooms: 12-18.")
@click.option("--force", is_flag=True, help="Replace FILE if it exists.")
@config_option
@demo_option
@json_option
def command(
    file: Path,
    job: str | None,
    bbox: Box | None,
    zoom: tuple[int, int],
    force: bool,
    config_path: Path | None,
    demo: bool,
    as_json: bool,
) -> None:
    """Write tiles to FILE.mbtiles or FILE.pmtiles. The daemon may be running."""
    store = settings.load(config_path, demo).store.path
    if job and bbox:
        raise click.UsageError("Give --job or --bbox, not both.")
    if not store.is_file():
        raise NotFound(f"There is no store at {store}; give the daemon's --config.")
    if file.exists() and file.samefile(store):
        raise Conflict(f"{file} is the store itself.")
    if file.exists() and not force:
        raise Conflict(f"{file} exists; --force replaces it.")
    try:
        schema.refuse_unless_ours(store)
        with contextlib.closing(connect_for_reading(store)) as db:
            db.execute("BEGIN")
            spans = _spans(db, job, bbox, zoom)
            export = Export(db, spans)
            with display.Meter("Exporting", export.total) as meter:
                export.write(file, meter.step)
    except sqlite3.Error as error:
        raise explain(error, store) from None
    if job and (wanted := sum(span.size for span in spans)) > export.total:
        display.say(
            f"WARNING: only {export.total:,} of the job's {wanted:,} tiles are here.", err=True
        )
    if as_json:
        display.print_json({"tiles_exported": export.written, "tiles_skipped": export.rotten})
        return
    display.say(f"Exported {format_count(export.written)} ({format_size(export.bytes)}) to {file}.")
    if export.rotten:
        display.say(f"Left out {export.rotten:,} that fail their checksum; run `satcached check`.")


def _spans(db: Connection, job: str | None, bbox: Box | None, zoom: tuple[int, int]) -> list[Span]:
    if job is None:
        return make_plan(AreaSpec(bbox or (-180, -90, 180, 90)), *zoom).spans
    known = [(each.id, each.name) for each in jobs.page(db, None, None, -1)]
    spans = jobs.spans(db, jobs.get(db, pick("job", job, known)).seq)
    return [span for span in spans if zoom[0] <= span.z <= zoom[1]]
