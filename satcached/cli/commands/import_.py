"""satcached import"""

import contextlib
import signal
import sys
from pathlib import Path
from typing import Any

import click
from msgspec.structs import replace

from satcached.base.errors import Conflict, Invalid, SatcachedError
from satcached.cli.commands.import_receivers import (
    ImportTarget,
    OldDaemon,
    ThroughDaemon,
    check_local_store,
    receiver_for,
)
from satcached.cli.support import demo_store, display, layer_files, settings
from satcached.cli.support.client import Client, with_client
from satcached.cli.support.options import demo_option, strict_option
from satcached.config.layer_errors import naming_layer
from satcached.config.settings import DEFAULT_LAYER, Config, for_layer
from satcached.config.units import format_count, format_size
from satcached.store.tiles.tileset import DEMO
from satcached.tilefiles import open_tiles
from satcached.tilefiles.source import Scheme
from satcached.transfer import area
from satcached.transfer.header import refuse_mixing_with_demo
from satcached.transfer.read_ahead import BATCH_BYTES, LOCAL_BATCH_BYTES
from satcached.transfer.row_order import describe_box
from satcached.transfer.scan import ImportScan


@click.command("import")
@click.argument("file", type=click.Path(exists=True, path_type=Path))
@click.option(
    "--scheme",
    type=click.Choice(["xyz", "tms"], case_sensitive=False),
    help="The file's row order: xyz counts from the north, and tms from the south.",
)
@click.option(
    "--order",
    type=click.Choice(["zxy", "zyx"], case_sensitive=False),
    default="zxy",
    help="zyx for a folder whose paths are z/y/x.",
)
@click.option("--table", help="Which table of a GeoPackage, if it has several.")
@click.option("--name", help="For the job that pins the tiles; else the export's or file's name.")
@click.option("--layer", default=DEFAULT_LAYER, metavar="NAME", help="The layer that takes them.")
@click.option("--dry-run", is_flag=True, help="Say where the tiles would land, and store nothing.")
@strict_option
@demo_option
@with_client
def command(
    client: Client,
    as_json: bool,
    file: Path,
    scheme: Scheme | None,
    order: str,
    table: str | None,
    name: str | None,
    layer: str,
    dry_run: bool,
    strict: bool,
    demo: bool,
) -> None:
    """Add and pin the tiles of MBTiles, PMTiles, GeoPackage, .sqlitedb, a folder or its zip."""
    made_up = settings.for_demo(client.config)
    may_be_demo = not client.is_remote and (demo or demo_store.is_running(made_up))
    if not client.is_remote and not may_be_demo:  # before the file is read, which takes long
        _check_layer(client.config, layer, file)
    file_name = file.resolve().name.encode(errors="replace").decode()
    try:
        with display.Meter("Reading", None) as meter:
            source = open_tiles(file, rows_first=order == "zyx", table=table)
            scan = ImportScan(source, file_name, scheme, meter.step)
    except Invalid as error:
        raise Invalid(f"{file}: {error}") from None
    if may_be_demo:
        client.config = _choose_store(client.config, made_up, scan, demo)
        _check_layer(client.config, layer, file)
    if not client.is_remote and scan.header.tileset == DEMO:  # before a real store is made for it
        refuse_mixing_with_demo(scan.header, may_be_demo)
    scan.header.layer = layer
    if name:
        scan.header.name = name.encode(errors="replace").decode()[:200]
    if not as_json:
        _show_scan(scan)
    for warning in scan.warnings:
        display.say(f"WARNING: {warning}", err=True)
    report = _dry_run(client, scan, as_json) if dry_run else _import(client, scan, as_json)
    if as_json:
        display.print_json(report | _scan_report(scan))
    has_gaps = scan.area and (scan.area.missing or scan.area.unlisted or scan.area.absent)
    # A file from --missing-from counts on tiles that this store may not have.
    if strict and scan.area and (has_gaps or report.get("tiles_missing")):
        sys.exit(1)


def _check_layer(config: Config, layer: str, file: Path) -> None:
    if file.resolve() == layer_files.store_of(config, layer).path.resolve():
        said = f"{file} is store.path itself; give store.path a new name first."
        raise Invalid(for_layer(layer, said))


def _choose_store(real: Config, made_up: Config, scan: ImportScan, demo: bool) -> Config:
    """While the demo runs, it takes its own exports. Real tiles still go to the real store."""
    if demo or scan.header.tileset == DEMO:
        demo_store.require(made_up)
        return made_up
    demo_store.note_if_running(real, made_up)
    return real


def _show_scan(scan: ImportScan) -> None:
    header, (scheme, reason, certainty) = scan.header, scan.row_order
    display.say(
        f"Found {format_count(header.tiles)} ({format_size(header.bytes)}), "
        f"zoom {min(header.extents).z}-{max(header.extents).z}."
    )
    display.say(f"Bounds: {describe_box(scan.box)}.")
    display.say(
        f"Rows count from the {'north' if scheme == 'xyz' else 'south'} ({scheme}): {reason}."
    )
    if certainty == "usual":
        display.say("If that is the wrong place, the folder needs --scheme tms or --order zyx.")


def _warn(scan: ImportScan, warning: str) -> None:
    scan.warnings.append(warning)
    display.say(f"WARNING: {warning}", err=True)


def _scan_report(scan: ImportScan) -> dict[str, Any]:
    return {
        "name": scan.header.name,
        "scheme": scan.scheme,
        "scheme_reason": scan.row_order.reason,
        "bbox": scan.box,
        "min_zoom": min(scan.header.extents).z,
        "max_zoom": max(scan.header.extents).z,
        "tiles_found": scan.header.tiles,
        "warnings": scan.warnings,
    }


def _dry_run(client: Client, scan: ImportScan, as_json: bool) -> dict[str, Any]:
    if client.is_remote:
        daemon = ThroughDaemon(client, scan.header.layer)
        held = daemon.tileset()
        try:
            daemon.check(scan.header)
        except OldDaemon:
            _adapt_to_old_daemon(scan)
            _warn(scan, "The daemon is too old to say whether it can take the tiles.")
    else:
        with naming_layer(scan.header.layer):
            held = check_local_store(client.config.store_of(scan.header.layer), scan.header)
    _warn_of_other_tileset(scan, held)
    if scan.area and (lacking := scan.area.missing + scan.area.unlisted):
        _warn(scan, f"The file lacks {format_count(lacking)} of its area.")
    if not as_json:
        display.say("Dry run: nothing was stored.")
    return {"job_id": None, "tiles_imported": 0, "tiles_skipped": scan.bad_rows}


def _import(client: Client, scan: ImportScan, as_json: bool) -> dict[str, Any]:
    for stop in (signal.SIGTERM, signal.SIGHUP):  # end the import as Ctrl-C does
        if signal.getsignal(stop) is not signal.SIG_IGN:  # nohup
            signal.signal(stop, signal.default_int_handler)
    with receiver_for(client, scan.header.layer) as receiver:
        _warn_of_other_tileset(scan, receiver.tileset())
        try:
            job = receiver.begin(scan.header)
        except OldDaemon:
            _adapt_to_old_daemon(scan)
            job = receiver.begin(scan.header)
        try:
            batch_bytes = BATCH_BYTES if client.is_remote else LOCAL_BATCH_BYTES
            imported = _send(receiver, job["id"], scan, batch_bytes)
            job = receiver.finish(job["id"])
        except BaseException:
            with contextlib.suppress(SatcachedError):  # the daemon ends the import later
                receiver.abort(job["id"])
            raise
    skipped = scan.bad_rows + scan.header.tiles - imported
    if not as_json:
        into = "" if scan.header.layer == DEFAULT_LAYER else f" into layer {scan.header.layer}"
        display.say(
            f"Imported {format_count(imported)}{into}, zoom {job['min_zoom']}-{job['max_zoom']} "
            f"({format_size(job['bytes_downloaded'])} new), pinned as job {job['id'][:8]}, "
            f"{job['name']}."
        )
        if skipped:
            display.say(f"Skipped {format_count(skipped, 'row')} with a bad or repeated tile.")
    if job["error"]:
        _warn(scan, f"NOT all on board. {job['error']}")
    return {
        "job_id": job["id"],
        "tiles_imported": imported,
        "tiles_skipped": skipped,
        "tiles_missing": job["tiles_failed"],
    }


def _send(receiver: ImportTarget, job_id: str, scan: ImportScan, batch_bytes: int) -> int:
    """Returns how many tiles were taken."""
    taken = 0

    def on_sent(count: int, job: Any) -> None:
        nonlocal taken
        taken = max(taken, job["tiles_downloaded"] + job["tiles_reused"])
        meter.step(count)

    with display.Meter("Importing", scan.header.tiles) as meter:
        receiver.add(job_id, scan.batches(batch_bytes), on_sent)
    for part in area.parts(scan.area) if scan.area else ():
        receiver.add_area(job_id, part)
    return taken


def _warn_of_other_tileset(scan: ImportScan, held: str | None) -> None:
    if held and scan.header.tileset not in (None, held):
        _warn(
            scan,
            f"The file's tile set is {scan.header.tileset}, but the store's is {held}. "
            "If that is other imagery, importing it mixes the two.",
        )


def _adapt_to_old_daemon(scan: ImportScan) -> None:
    """Release 1.0.0 accepts only tiles, and reports every import as complete."""
    if scan.area and (scan.area.missing or scan.area.unlisted):
        raise Conflict(
            "The file holds only a part of its area, and the daemon is too old to record that: "
            "it would say that all is on board. Upgrade the daemon. Nothing is stored."
        )
    if scan.area and scan.area.absent:
        _warn(scan, "The daemon is too old to record the file's absent tiles.")
    if any(layer.fields for layer in scan.header.vector_layers):
        _warn(scan, "The daemon is too old to keep the vector layers' fields.")
    scan.area, scan.header = None, replace(scan.header, area=None, vector_layers=[])
