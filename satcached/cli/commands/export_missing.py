"""satcached export --missing-from"""

from collections.abc import Iterator
from pathlib import Path

from satcached.cli.support import display
from satcached.config.units import format_count
from satcached.transfer import inventory, inventory_file
from satcached.transfer.exporter import Export
from satcached.transfer.inventory import Theirs
from satcached.transfer.inventory_file import Entry, InventoryHeader


def layer_of(listing: Path) -> str:
    with inventory_file.reading(listing) as (header, _):
        return header.layer


def leave_out_listed(export: Export, ours: InventoryHeader, listing: Path) -> dict[str, int]:
    """Warns of what is in doubt, and returns the counts for the report."""
    with (
        inventory_file.reading(listing) as (header, entries),
        display.Meter("Comparing", None) as meter,
    ):
        display.warn(inventory.check_tileset(ours, header), err=True)

        def counted() -> Iterator[Entry]:
            for entry in entries:
                meter.step()
                yield entry

        found = export.leave_out(counted())
    if newer := found[Theirs.NEWER]:
        kept = f"Left out {format_count(newer)} that the other node has in a newer copy."
        display.warn(f"{kept} If that cannot be, check both clocks.", err=True)
    if undated := found[Theirs.UNDATED]:
        display.warn(
            f"For {format_count(undated)}, the copies differ and it is not known which is newer, "
            "as is usual after an import. The file has this store's copy.",
            err=True,
        )
    if damaged := found[Theirs.UNCOMPARED]:
        said = f"Could not compare {format_count(damaged)}, damaged here; run `satcached check`."
        display.warn(said, err=True)
    return {
        "tiles_same": found[Theirs.SAME],
        "tiles_newer": newer,
        "tiles_outdated": found[Theirs.OLDER],
        "tiles_undated": undated,
    }
