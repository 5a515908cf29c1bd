"""satcached check"""

import contextlib
import sys
import time
from pathlib import Path
from sqlite3 import Connection
from typing import Any

import click
import msgspec

from satcached.base.errors import Conflict, SatcachedError
from satcached.base.text import one_line
from satcached.cli.support import layer_files
from satcached.cli.support.options import config_option, demo_option, json_option, layers_option
from satcached.config.settings import DEFAULT_LAYER, for_layer
from satcached.config.units import format_count
from satcached.store.db.lock import StoreInUse, StoreLock
from satcached.store.maintenance.check import Findings, check


@click.command("check")
@config_option
@demo_option
@json_option
@layers_option("Only this layer; repeatable.")
@click.option(
    "--repair", is_flag=True, help="Copy the good data to a new file. Stop the daemon first."
)
def command(
    config_path: Path | None, demo: bool, as_json: bool, layers: tuple[str, ...], repair: bool
) -> None:
    """Look for damage in the store, or repair it.

    It verifies the structure of each layer's file, and every tile's checksum.
    """
    stores = layer_files.stores_of(layer_files.choose_config(config_path, demo), layers)
    has_layers, reports = list(stores) != [DEFAULT_LAYER], {}
    for name, store in stores.items():
        try:
            reports[name], lines = _check(store.path, repair)
        except (SatcachedError, OSError) as error:
            if not has_layers:
                raise
            fault = one_line(for_layer(name, str(error)))
            reports[name], lines = (
                _report(Findings(faults=[fault])),
                [f"NOT checked or repaired. {fault}"],
            )
        if not as_json:
            click.echo("\n  ".join([f"Layer {name}", *lines]) if has_layers else "\n".join(lines))
    bad = [name for name, one in reports.items() if not (one["sound"] or "damaged_file" in one)]
    if as_json:
        click.echo(msgspec.json.encode(_summed(reports) if has_layers else reports[DEFAULT_LAYER]))
    elif bad and has_layers:
        click.echo(f"Damaged or NOT checked: {', '.join(bad)}.")
    sys.exit(1 if bad else 0)


def _check(path: Path, repair: bool) -> tuple[dict[str, Any], list[str]]:
    findings = check(path)
    lines = [
        f"{path}: {format_count(findings.tiles_good, 'good tile')}",
        *map(one_line, findings.faults),
    ]
    report = _report(findings)
    if findings.is_sound:
        lines.append("No damage was found.")
    elif repair:
        kept, queued = _repair(path.resolve())
        report |= {"damaged_file": str(kept), "tiles_queued": queued}
        lines.append(f"Repaired. {queued:,} pinned tiles are queued to be fetched again.")
        lines.append(f"The damaged file is kept as {kept}; delete it once all works.")
    else:
        lines.append("The store is damaged. Stop the daemon, and run this again with --repair.")
    return report, lines


def _report(findings: Findings) -> dict[str, Any]:
    return msgspec.structs.asdict(findings) | {"sound": findings.is_sound}


def _summed(reports: dict[str, dict[str, Any]]) -> dict[str, Any]:
    each = reports.values()
    good, bad = (sum(one[count] for one in each) for count in ("tiles_good", "tiles_bad"))
    total = Findings(good, bad, [fault for one in each for fault in one["faults"]])
    return _report(total) | {"layers": [{"name": name} | one for name, one in reports.items()]}


def _repair(path: Path) -> tuple[Path, int]:
    from satcached.jobs.running.recovery import recover_jobs
    from satcached.store.maintenance.repair import repair

    queued = 0

    def finish(db: Connection) -> None:
        nonlocal queued
        queued = recover_jobs(db, time.time())

    with contextlib.ExitStack() as stack:
        try:
            stack.callback(StoreLock(path).release)
        except StoreInUse:
            raise Conflict("The store is damaged, and in use: stop the daemon first.") from None
        return repair(path, finish), queued
