"""satcached backup"""

import contextlib
import signal
import sys
from pathlib import Path

import click

from satcached.base.errors import StoreError
from satcached.cli.support import display, layer_files
from satcached.cli.support.options import config_option, demo_option, json_option, layers_option
from satcached.config.layer_errors import naming_layer
from satcached.config.settings import StoreConfig
from satcached.config.units import format_size
from satcached.store.maintenance.backup import Progress, back_up
from satcached.store.maintenance.backup_folder import back_up_layers

MEGABYTE = 1_000_000


@click.command("backup")
@click.argument("file", type=click.Path(path_type=Path))
@layers_option("Only this layer; repeatable.")
@click.option("--force", is_flag=True, help="Replace FILE if it exists.")
@config_option
@demo_option
@json_option
def command(
    file: Path,
    layers: tuple[str, ...],
    force: bool,
    config_path: Path | None,
    demo: bool,
    as_json: bool,
) -> None:
    """Copy the whole store to FILE. The daemon may be running.

    The copy holds tiles, jobs, link usage and station data. With several layers, FILE is a folder
    with a file for each. To restore, stop the daemon, delete each store's -wal and -shm files,
    and put each copy in its store's place.
    """
    config = layer_files.choose_config(config_path, demo)
    stores = layer_files.stores_of(config, layers)
    if len(stores) == 1 and file.is_dir():
        raise click.UsageError(f"{file} is a directory; the backup of one store is a file.")
    layer_files.refuse_to_overwrite(config, file, force)
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))  # removes the draft
    if len(stores) > 1:
        _back_up_several(stores, file, as_json)
        return
    [(name, store)] = stores.items()
    with naming_layer(name), contextlib.ExitStack() as meters:
        size = back_up(store, file, _progress(meters, "Copying"))
    if as_json:
        display.print_json({"file": str(file), "bytes": size})
    else:
        display.say(f"Backed up {store.path} to {file} ({format_size(size)}).")


def _back_up_several(stores: dict[str, StoreConfig], target: Path, as_json: bool) -> None:
    with contextlib.ExitStack() as meters:
        folder, copies = back_up_layers(
            stores, target, lambda name: _progress(meters, f"Copying {name}")
        )
    if as_json:
        size = sum(copy.bytes for copy in copies)
        display.print_json({"file": str(folder), "bytes": size, "layers": copies})
    for copy in () if as_json else copies:
        if copy.file:
            size_text = format_size(copy.bytes)
            display.say(f"Backed up {copy.restore_to} to {folder / copy.file} ({size_text}).")
    if errors := [copy.error for copy in copies if copy.error]:
        raise StoreError(f"The backup is NOT whole, so it is in {folder}. {' '.join(errors)}")


def _progress(meters: contextlib.ExitStack, label: str) -> Progress:
    """Its meter takes the place of the one before."""
    meters.close()
    meter = None

    def show(done: int, total: int) -> None:
        nonlocal meter
        meter = meter or meters.enter_context(display.Meter(label, total // MEGABYTE, "MB"))
        meter.show(done // MEGABYTE)

    return show
