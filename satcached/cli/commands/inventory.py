"""satcached inventory"""

from collections.abc import Iterator
from pathlib import Path

import click

from satcached.cli.support import display, layer_files
from satcached.cli.support.options import config_option, demo_option, json_option
from satcached.config.layer_errors import naming_layer
from satcached.config.settings import DEFAULT_LAYER
from satcached.config.units import format_count, format_size
from satcached.store.maintenance.backup import snapshot
from satcached.store.tiles import metadata, provenance
from satcached.transfer import inventory
from satcached.transfer.exporting import new_file
from satcached.transfer.inventory import Entry, StoreInventory, header_of


@click.command("inventory")
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
@click.option("--layer", metavar="NAME", default=DEFAULT_LAYER, help="By default, `default`.")
@click.option("--force", is_flag=True, help="Replace FILE if it exists.")
@config_option
@demo_option
@json_option
def command(
    file: Path, layer: str, force: bool, config_path: Path | None, demo: bool, as_json: bool
) -> None:
    """Write a list of the tiles on board to FILE.

    The file is small. Give it to `export --missing-from` on another node.
    """
    config = layer_files.choose_config(config_path, demo)
    store = layer_files.store_of(config, layer).path
    layer_files.refuse_to_overwrite(config, file, force)
    with naming_layer(layer), snapshot(store) as db:
        header, held = header_of(db, layer), StoreInventory(db)
        sources = provenance.listed(db)
        total = sum(zoom.tiles for zoom in metadata.totals(db))
        meter = display.Meter("Listing", total)
        with meter, new_file(file) as draft, draft.open("wb") as out:
            inventory.write(out, header, _counted(held, meter))
    size = file.stat().st_size
    if as_json:
        counts = {"tiles_listed": held.listed, "tiles_skipped": held.damaged, "bytes": size}
        display.print_json(counts | {"layer": layer, "tileset": header.tileset, "sources": sources})
        return
    display.say(f"Listed {format_count(held.listed)} in {file} ({format_size(size)}).")
    if held.damaged:
        display.say(
            f"Left out {held.damaged:,} that fail their checksum, so they count as missing."
        )


def _counted(held: StoreInventory, meter: display.Meter) -> Iterator[Entry]:
    for entry in held:
        meter.step()
        yield entry
