"""Reads or writes one tile file for the daemon, in a process of its own.

So the file's libraries and memory never enter the daemon. It takes a task on stdin, and sends
messages on stdout. If the daemon has gone, the next message fails, and ends it.
"""

import itertools
import os
import sys
from pathlib import Path

import msgspec

from satcached.base.errors import Invalid, NoRoom, SatcachedError
from satcached.config.units import format_count
from satcached.geo.tile import MAX_ZOOM
from satcached.store.jobs import job_rows
from satcached.store.maintenance import space
from satcached.store.maintenance.backup import snapshot
from satcached.tilefiles import open_tiles
from satcached.transfer import area, selection
from satcached.transfer.exporter import Export
from satcached.transfer.scan import ImportScan
from satcached.transfer.worker_messages import (
    LENGTH_BYTES,
    AreaMessage,
    Done,
    Failed,
    Message,
    Progress,
    ReadFile,
    Scanned,
    Task,
    TilesMessage,
    WriteFile,
)

ROWS_A_REPORT = 1000


def _read(task: ReadFile) -> Done:
    rows = itertools.count(1)

    def on_row() -> None:
        if (done := next(rows)) % ROWS_A_REPORT == 0:
            _send(Progress(done, None))

    try:
        scan = ImportScan(open_tiles(Path(task.path)), task.name, task.scheme, on_row)
    except Invalid as error:
        raise Invalid(f"{task.name}: {error}") from None
    warnings = list(scan.warnings)
    if scan.row_order.certainty == "usual":
        warnings.append(
            f"The file does not say how its rows count; {scan.scheme} was assumed. "
            "Check on the map that the tiles are in the right place."
        )
    _send(Scanned(scan.header, scan.bad_rows, warnings))
    for batch in scan.batches():
        _send(TilesMessage(batch))
    for part in area.parts(scan.area) if scan.area else ():
        _send(AreaMessage(part))
    return Done()


def _write(task: WriteFile) -> Done:
    path = Path(task.path)
    with snapshot(Path(task.store)) as db:
        spans, wanted = selection.of_job(
            db, job_rows.get(db, task.job_id), (0, MAX_ZOOM), task.only_layer
        )
        assert wanted
        selection.without_absent_above(wanted, task.max_zoom)
        export = Export(db, spans)

        def on_tiles(_: int) -> None:
            if space.free_disk(path) < task.reserve:
                raise NoRoom("The export was stopped: the disk is down to store.min_free_disk.")
            _send(Progress(export.written, export.total))

        export.write(path, wanted, on_tiles)
    warnings = []
    if lacking := wanted.missing + wanted.unlisted + export.corrupt:
        warnings.append(f"The file lacks {format_count(lacking)} of the job; its import says so.")
    if export.corrupt:
        warnings.append(f"{export.corrupt:,} of them fail their checksum; run `satcached check`.")
    return Done(export.written, wanted.name, warnings)


def _send(message: Message) -> None:
    data = msgspec.msgpack.encode(message)
    sys.stdout.buffer.write(len(data).to_bytes(LENGTH_BYTES) + data)
    sys.stdout.buffer.flush()


def main() -> None:
    os.nice(10)  # leave the CPU to the navigation software
    task = msgspec.json.decode(sys.stdin.buffer.read(), type=Task)
    try:
        _send(_read(task) if isinstance(task, ReadFile) else _write(task))
    except SatcachedError as error:
        _send(Failed(str(error)))


if __name__ == "__main__":
    main()
