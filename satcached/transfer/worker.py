"""Runs one import or export for the daemon, in a process of its own.

So the file's libraries and memory never enter the daemon. It talks on stdin and stdout. If the
daemon has gone, the next message fails, and ends it.
"""

import os
import sys
from typing import Any

from satcached.base.errors import NeedsReplace, SatcachedError
from satcached.config.units import format_count
from satcached.transfer import exporting, importing
from satcached.transfer import worker_messages as said
from satcached.transfer.area import AreaPart
from satcached.transfer.batches import BATCH_BYTES
from satcached.transfer.header import ImportHeader, ImportJob
from satcached.transfer.target_layer import TargetLayer
from satcached.transfer.tasks import ExportTask, ImportTask, Notice, Steps, run_steps


class ThroughPipe:
    """The ImportTarget of the daemon that started this process."""

    batch_bytes = BATCH_BYTES

    def __init__(self, found: list[str]) -> None:
        self._found = found

    def begin(self, header: ImportHeader) -> ImportJob:
        _send(said.BeginImport(header, self._found))
        return _receive_job()

    def add(self, job_id: str, batches: importing.Batches) -> importing.Stored:
        """Reads each batch while the daemon stores the one before."""
        rows = next(batches, None)
        while rows is not None:
            _send(said.AddTiles(rows))
            count, rows = len(rows), next(batches, None)
            yield count, _receive_job()

    def add_area(self, job_id: str, part: AreaPart) -> None:
        _send(said.AddArea(part))
        _receive_job()

    def finish(self, job_id: str) -> ImportJob:
        _send(said.FinishImport())
        return _receive_job()

    def abort(self, job_id: str) -> None:
        """The daemon does it by itself, since this process may also be killed."""


def _import(task: ImportTask) -> Steps[said.Done]:
    with importing.opened(task) as file:
        scan = yield from importing.scan_file(file, task)
        if scan.row_order.certainty == "usual":
            yield Notice(
                f"The file does not say how its rows count; {scan.row_order.scheme} was assumed. "
                "Check on the map that the tiles are in the right place."
            )
        _send(said.AskLayers())
        scan = yield from importing.choose_layer(scan, _receive(dict[str, TargetLayer]))
        imported = yield from importing.import_tiles(scan, ThroughPipe(scan.summary()))
    if imported.skipped:
        yield Notice(
            f"Skipped {format_count(imported.skipped, 'row')} with a bad or repeated tile."
        )
    return said.Done()


def _export(task: ExportTask) -> Steps[said.Done]:
    done = yield from exporting.export(task)
    if done.corrupt:
        yield Notice(f"Left out {done.corrupt:,} that fail their checksum; run `satcached check`.")
    return said.Done(done)


def _send(message: said.Message) -> None:
    sys.stdout.buffer.write(said.encode(message))
    sys.stdout.buffer.flush()


def _receive(kind: Any) -> Any:
    if not (length := int.from_bytes(sys.stdin.buffer.read(said.LENGTH_BYTES))):
        sys.exit(1)
    return said.decode(sys.stdin.buffer.read(length), kind)


def _receive_job() -> ImportJob:
    job: ImportJob = _receive(ImportJob)
    return job


def main() -> None:
    os.nice(10)  # leave the CPU to the navigation software
    task = _receive(ImportTask | ExportTask)
    try:
        _send(run_steps(_import(task) if isinstance(task, ImportTask) else _export(task), _send))
    except NeedsReplace as error:
        _send(said.Failed(error.fields["replace"], needs_replace=True))
    except SatcachedError as error:
        _send(said.Failed(str(error)))


if __name__ == "__main__":
    main()
