"""satcached export"""

import signal
import sys
from pathlib import Path
from sqlite3 import Connection
from typing import NamedTuple

import click
from click.core import ParameterSource

from satcached.base.errors import Conflict, NotFound, SatcachedError
from satcached.cli.commands import export_missing
from satcached.cli.support import demo_store, display, layer_files, settings
from satcached.cli.support.client import Client, pick, token_option, url_option
from satcached.cli.support.options import (
    DegreesType,
    ZoomRange,
    config_option,
    demo_option,
    json_option,
)
from satcached.config.layer_errors import naming_layer
from satcached.config.settings import DEFAULT_LAYER, Config, UpstreamConfig
from satcached.config.units import format_count, format_size
from satcached.geo.tile import MAX_ZOOM, Box
from satcached.store.jobs import job_layers, job_rows
from satcached.store.maintenance.backup import snapshot
from satcached.transfer import inventory, selection
from satcached.transfer.area import Bbox
from satcached.transfer.exporter import GEOTIFF_SUFFIXES, SUFFIXES, Export
from satcached.transfer.selection import Selection, Zooms


class _Choice(NamedTuple):
    layer: str
    job_id: str | None = None
    is_part_of_job: bool = False


@click.command("export")
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
@click.option("--job", metavar="JOB", help="Only this job's tiles: its name, or its id's start.")
@click.option("--bbox", type=DegreesType("W,S,E,N"), help="Only the tiles in this box.")
@click.option("--zoom", type=ZoomRange(), help="Only these zooms: 12-18.")
@click.option("--layer", metavar="NAME", help="By default, the job's only layer, or `default`.")
@click.option(
    "--missing-from",
    type=click.Path(dir_okay=False, path_type=Path),
    metavar="LIST",
    help="Only what is lacking or out of date in this list from `satcached inventory`.",
)
@click.option("--force", is_flag=True, help="Replace FILE if it exists.")
@config_option
@url_option
@token_option
@demo_option
@json_option
def command(
    file: Path,
    job: str | None,
    bbox: Bbox | None,
    zoom: Zooms | None,
    layer: str | None,
    missing_from: Path | None,
    force: bool,
    config_path: Path | None,
    url: str | None,
    token: str | None,
    demo: bool,
    as_json: bool,
) -> None:
    """Write tiles to FILE.mbtiles, FILE.pmtiles or FILE.tif. The daemon may be running.

    With --url, a daemon on another machine sends one whole job, as MBTiles or PMTiles.
    """
    if url and _is_url_meant(config_path, demo):
        from satcached.cli.commands.export_remote import export_job

        if not job or bbox or zoom or missing_from or demo or file.suffix.lower() not in SUFFIXES:
            raise click.UsageError(
                "From another machine, give --job, and a FILE that ends in .mbtiles or .pmtiles. "
                "--bbox, --zoom, --missing-from, --demo and .tif work only on the daemon's machine."
            )
        client = Client(config_path, url, token)
        _prepare_to_write(client.config, file, force)
        export_job(client, file, job, layer, as_json)
        return
    config = demo_store.choose(config_path, demo)
    if job and bbox:
        raise click.UsageError("Give --job or --bbox, not both.")
    if missing_from:
        if file.suffix.lower() not in SUFFIXES:
            raise click.UsageError("With --missing-from, FILE must end in .mbtiles or .pmtiles.")
        layer = layer or export_missing.layer_of(missing_from)
    chosen = _choose(config, job, layer)
    _prepare_to_write(config, file, force)
    if file.suffix.lower() in GEOTIFF_SUFFIXES:
        from satcached.cli.commands.export_geotiff import export_geotiff

        if not (wanted := Box(*bbox) if bbox else chosen.job_id):
            raise click.UsageError("For a GeoTIFF, give --job or --bbox.")
        export_geotiff(config, file, chosen.layer, wanted, zoom or (0, MAX_ZOOM), as_json)
        return
    store = layer_files.store_of(config, chosen.layer).path
    with naming_layer(chosen.layer), snapshot(store) as db:
        spans, area = _select(db, chosen, bbox, zoom)
        if area and area.absent:
            selection.without_absent_above(area, _max_zoom(config.all_layers()[chosen.layer]))
        export = Export(db, spans)
        stored, compared = export.total, {}
        if missing_from:
            ours = inventory.header_of(db, chosen.layer)
            compared = export_missing.leave_out_listed(export, ours, missing_from)
        is_up_to_date = stored > 0 and export.total == 0
        if not is_up_to_date:
            with display.Meter("Exporting", export.total) as meter:
                export.write(file, area, meter.step)
    missing = area.missing + area.unlisted if area else 0
    if missing:
        whose = "the job" if job else "the box" if bbox else "the pinned jobs"
        lacks = f"lacks {format_count(missing)} of {whose}"
        if missing_from:
            display.warn(f"this store {lacks}, so the other node may lack them too.", err=True)
        else:
            display.warn(f"the file {lacks}; its import will say so.", err=True)
    if job and area and area.absent:
        display.say(
            f"WARNING: only {stored:,} of the job's {area.tiles:,} tiles are here.", err=True
        )
    if is_up_to_date:
        said = (
            f"Nothing is missing: the list has all that was chosen here ({format_count(stored)})."
        )
        fate = "was left as it is" if file.exists() else "was not written"
        display.say(f"{said} {file} {fate}.", err=as_json)
    if as_json:
        report = {"tiles_exported": export.written, "tiles_skipped": export.corrupt}
        display.print_json(report | {"tiles_missing": missing} | compared)
    if as_json or is_up_to_date:
        return
    display.say(f"Exported {format_count(export.written)} ({format_size(export.bytes)}) to {file}.")
    if missing_from:
        into = "" if chosen.layer == DEFAULT_LAYER else f" with --layer {chosen.layer}"
        left_out = format_count(stored - export.total)
        display.say(f"The list's node has the other {left_out}. Import the file there{into}.")
    if export.corrupt:
        display.say(f"Left out {export.corrupt:,} that fail their checksum; run `satcached check`.")


def _is_url_meant(config_path: Path | None, demo: bool) -> bool:
    """Release 1.0.0 ignored $SATCACHED_URL here, so a store on this machine goes before it."""
    if click.get_current_context().get_parameter_source("url") is not ParameterSource.ENVIRONMENT:
        return True
    if not (store := settings.load(config_path, demo).store.path).exists():
        return True
    display.warn(
        f"this exports from {store}. For the daemon at $SATCACHED_URL, give --url.", err=True
    )
    return False


def _prepare_to_write(config: Config, file: Path, force: bool) -> None:
    layer_files.refuse_layer_file(config, file)
    if file.exists() and not force:
        raise Conflict(f"{file} exists; --force replaces it.")
    _exit_cleanly_on_sigterm()


def _exit_cleanly_on_sigterm() -> None:
    """The half-written draft is then removed."""
    before = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    click.get_current_context().call_on_close(lambda: signal.signal(signal.SIGTERM, before))


def _choose(config: Config, job: str | None, layer: str | None) -> _Choice:
    if not job:
        return _Choice(layer or DEFAULT_LAYER)
    # A job that was imported with no daemon is in its layer's file alone, until the next start.
    known: dict[str, tuple[str | None, list[str]]] = {}
    stores = layer_files.stores_of(config, [DEFAULT_LAYER, layer] if layer else ())
    faults = []
    for name, store in stores.items():
        try:
            with naming_layer(name), snapshot(store.path) as db:
                for each in job_rows.page(db, None, None, -1):
                    names = [part.name for part in job_layers.of_job(db, each)]
                    known.setdefault(
                        each.id, (each.name, names if name == DEFAULT_LAYER else [name])
                    )
        except SatcachedError as fault:
            faults.append(fault)
    try:
        job_id = pick("job", job, [(job_id, name) for job_id, (name, _) in known.items()])
    except NotFound as unknown:
        raise (faults[0] if faults else unknown) from None
    names = known[job_id][1]
    if layer is None and len(names) > 1:
        raise click.UsageError(
            f"The job has the layers {', '.join(names)}; choose one with --layer."
        )
    if layer and layer not in names:
        raise NotFound(f"The job has no layer {layer}; it has {', '.join(names)}.")
    return _Choice(layer or names[0], job_id, is_part_of_job=len(names) > 1)


def _select(db: Connection, chosen: _Choice, bbox: Bbox | None, zoom: Zooms | None) -> Selection:
    zooms = zoom or (0, MAX_ZOOM)
    if chosen.job_id:
        job = job_rows.find(db, chosen.job_id)
        if job is None:
            raise NotFound("Its file holds nothing of this job, so there is nothing to export.")
        return selection.of_job(db, job, zooms, chosen.layer if chosen.is_part_of_job else None)
    if bbox:
        return selection.of_box(db, Box(*bbox), zooms, is_every_zoom_wanted=zoom is not None)
    return selection.of_store(db, zooms)


def _max_zoom(upstream: UpstreamConfig) -> int:
    """The finest zoom for which this node asks its upstream."""
    from satcached.sources import presets

    if upstream.max_zoom is not None:
        return upstream.max_zoom
    return presets.find(upstream.preset).max_zoom if upstream.preset else MAX_ZOOM
