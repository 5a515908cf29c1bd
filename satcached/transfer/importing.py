"""The import driver: `opened`, then `scan_file`, then `dry_run` or `import_tiles`.

The file is read twice, so that it can be refused before anything is changed.
"""

import contextlib
from collections.abc import Generator, Iterator
from typing import NamedTuple, Protocol

import msgspec
from msgspec.structs import replace

from satcached.base.errors import BadTile, Conflict, Invalid, SatcachedError
from satcached.base.jsontext import load_json
from satcached.config.units import format_count
from satcached.geo.keys import flip
from satcached.geo.span import Span, grown
from satcached.geo.tile import Box, Tile
from satcached.jobs.planning.plan import MAX_JOB_TILES
from satcached.media import media
from satcached.store.tiles.metadata import MAX_VECTOR_LAYERS
from satcached.store.tiles.tileset import METADATA_NAME
from satcached.tilefiles import open_tile_file, placement
from satcached.tilefiles.tile_file import (
    MAX_TILE_BYTES,
    RawTile,
    RowOrder,
    TileFile,
    refuse_other_grid,
)
from satcached.transfer import area
from satcached.transfer.area import AreaPart, ExportedArea
from satcached.transfer.batches import BATCH_BYTES, MAX_BATCH_TILES, TileRow
from satcached.transfer.header import (
    MAX_LAYERS_BYTES,
    AreaSize,
    ImportHeader,
    ImportJob,
    VectorLayer,
)
from satcached.transfer.tasks import ROWS_A_REPORT, ImportTask, Notice, Progress, Steps

Batches = Iterator[list[TileRow]]
Stored = Generator[tuple[int, ImportJob]]  # each batch's count of rows, and the job after it


class OldDaemon(SatcachedError):
    """The daemon does not know a field or a route."""


class DryRunTarget(Protocol):
    """A layer that is asked whether it could take an import. `check` may raise OldDaemon."""

    def tileset(self) -> str | None: ...
    def check(self, header: ImportHeader) -> None: ...


class ImportTarget(Protocol):
    """A layer that takes an import, in this process or a daemon's. `begin` may raise OldDaemon."""

    batch_bytes: int

    def tileset(self) -> str | None: ...
    def begin(self, header: ImportHeader) -> ImportJob: ...
    def add(self, job_id: str, batches: Batches) -> Stored: ...
    def add_area(self, job_id: str, part: AreaPart) -> None: ...
    def finish(self, job_id: str) -> ImportJob: ...
    def abort(self, job_id: str) -> None: ...


class ImportScan(NamedTuple):
    """What the first pass found in a file."""

    file: TileFile
    header: ImportHeader
    row_order: RowOrder
    area: ExportedArea | None
    bad_rows: int
    warnings: list[str]

    @property
    def box(self) -> Box:
        """Of the finest zoom, since a coarse tile reaches far beyond the place."""
        return max(self.header.extents).box

    def batches(self, most_bytes: int = BATCH_BYTES) -> Batches:
        """A tile that is larger than `most_bytes` makes a batch of its own."""
        batch: list[TileRow] = []
        size, is_tms = 0, self.row_order.scheme == "tms"
        for z, x, y, data, kind in filter(None, map(_plausible, self.file.scan())):
            data = _portable(data) if kind is media.ZLIB_VECTOR else data
            if batch and (size + len(data) > most_bytes or len(batch) == MAX_BATCH_TILES):
                yield batch
                batch, size = [], 0
            batch.append((z, x, flip(z, y) if is_tms else y, data))
            size += len(data)
        if batch:
            yield batch


class Imported(NamedTuple):
    """What an import stored."""

    job: ImportJob
    tiles: int
    skipped: int  # rows with a bad or repeated tile


@contextlib.contextmanager
def opened(task: ImportTask) -> Iterator[TileFile]:
    with _naming_file(task):
        file = open_tile_file(task.path, rows_first=task.rows_first, table=task.table)
    with contextlib.closing(file):
        yield file


def scan_file(file: TileFile, task: ImportTask) -> Steps[ImportScan]:
    """The first pass. It changes nothing, and raises Invalid if no store could take the file."""
    with _naming_file(task):
        description = file.describe()
        metadata, warnings = description.metadata, list(description.warnings)
        refuse_other_grid(metadata)
        counted = yield from _count_tiles(file)
        if task.scheme:
            order = RowOrder(task.scheme, "--scheme says so", "stated")
        else:
            order, doubts = placement.choose_row_order(description, counted.extents[-1])
            warnings += doubts
        wanted = area.read(metadata)
    layers = _vector_layers(metadata) if counted.is_vector else []
    if len(msgspec.json.encode(layers)) > MAX_LAYERS_BYTES:
        warnings.append("Its vector layers have too many fields, so none is kept.")
        layers = []
    name = task.name or (wanted and wanted.name) or task.file_name
    header = ImportHeader(
        name=name.encode(errors="replace").decode()[:200],
        layer=task.layer,
        tiles=counted.tiles,
        bytes=counted.bytes,
        vector=counted.is_vector,
        tileset=metadata.get(METADATA_NAME, "")[:500] or None,
        extents=[placement.as_xyz(extent, order.scheme) for extent in counted.extents],
        attribution=metadata.get("attribution", "")[:1000] or None,
        area=AreaSize(wanted.tiles, wanted.unlisted, wanted.bbox) if wanted else None,
        vector_layers=layers[:MAX_VECTOR_LAYERS],
    )
    return ImportScan(file, header, order, wanted, counted.bad_rows, warnings)


def dry_run(scan: ImportScan, target: DryRunTarget) -> Steps[None]:
    """Raises and warns as `import_tiles` would, and stores nothing."""
    yield from map(Notice, scan.warnings)
    held = target.tileset()
    try:
        target.check(scan.header)
    except OldDaemon:
        scan = yield from _for_old_daemon(scan)
        yield Notice("The daemon is too old to say whether it can take the tiles.")
    yield from _warn_of_other_tileset(scan, held)
    if scan.area and (lacking := scan.area.missing + scan.area.unlisted):
        yield Notice(f"The file lacks {format_count(lacking)} of its area.")


def import_tiles(scan: ImportScan, target: ImportTarget) -> Steps[Imported]:
    """The second pass. If it is stopped, its job fails and keeps the tiles that came."""
    yield from map(Notice, scan.warnings)
    yield from _warn_of_other_tileset(scan, target.tileset())
    try:
        job = target.begin(scan.header)
    except OldDaemon:
        scan = yield from _for_old_daemon(scan)
        job = target.begin(scan.header)
    sent = taken = 0
    try:
        with contextlib.closing(target.add(job.id, scan.batches(target.batch_bytes))) as stored:
            for rows, after in stored:
                # Two batches may be under way, and their answers may cross.
                sent, taken = sent + rows, max(taken, after.tiles_downloaded + after.tiles_reused)
                yield Progress("importing", sent, scan.header.tiles)
        for part in area.parts(scan.area) if scan.area else ():
            target.add_area(job.id, part)
            yield Progress("importing", sent, scan.header.tiles)
        job = target.finish(job.id)
    except BaseException:
        with contextlib.suppress(SatcachedError):  # the daemon ends the import later
            target.abort(job.id)
        raise
    if job.error:
        yield Notice(f"NOT all on board. {job.error}")
    return Imported(job, taken, scan.bad_rows + scan.header.tiles - taken)


class _Counted(NamedTuple):
    tiles: int
    bytes: int
    bad_rows: int
    is_vector: bool
    extents: list[Span]  # one for each zoom, rising, with the file's own rows


def _count_tiles(file: TileFile) -> Steps[_Counted]:
    extents: dict[int, Span] = {}
    kinds: set[bool] = set()
    count = size = bad_rows = 0
    for done, row in enumerate(file.scan(), 1):
        if done % ROWS_A_REPORT == 0:
            yield Progress("reading", done)
        if (tile_row := _plausible(row)) is None:
            bad_rows += 1
            continue
        z, x, y, data, kind = tile_row
        seen = extents.get(z)
        if not (seen and seen.x0 <= x <= seen.x1 and seen.y0 <= y <= seen.y1):
            extents[z] = grown(seen, Tile(z, x, y))
        count, size = count + 1, size + len(data)
        if count > MAX_JOB_TILES:
            raise Invalid(f"over {MAX_JOB_TILES:,} tiles, more than one import may bring")
        if kind.is_vector not in kinds:
            with contextlib.suppress(BadTile):
                kinds.add(media.check(data).media.is_vector)
    if len(kinds) != 1:
        raise Invalid("it mixes vector and raster tiles" if kinds else "it holds no good tile")
    return _Counted(count, size, bad_rows, kinds.pop(), sorted(extents.values()))


def _plausible(row: RawTile) -> tuple[int, int, int, bytes, media.Media] | None:
    z, x, y, data = row
    if not isinstance(data, bytes) or len(data) > MAX_TILE_BYTES or not (kind := media.sniff(data)):
        return None
    if not (isinstance(z, int) and isinstance(x, int) and isinstance(y, int)):
        written = [str(number).removesuffix(".0") for number in (z, x, y)]
        if not all(number.isdecimal() and len(number) < 10 for number in written):
            return None
        z, x, y = map(int, written)
    return (z, x, y, data, kind) if Tile(z, x, y).is_valid else None


def _portable(data: bytes) -> bytes:
    """Other programs that read the store, and daemons of release 1.0.0, do not know zlib."""
    with contextlib.suppress(BadTile):  # the store then leaves it out
        return media.without_zlib(data)
    return data


def _vector_layers(metadata: dict[str, str]) -> list[VectorLayer]:
    """A layer whose description makes no sense is later listed by its name alone."""
    layers = []
    with contextlib.suppress(Invalid, LookupError, TypeError, UnicodeError):
        for layer in load_json(metadata["json"].encode())["vector_layers"]:
            with contextlib.suppress(msgspec.ValidationError):
                layers.append(msgspec.convert(layer, VectorLayer, strict=False))
    return layers


def _warn_of_other_tileset(scan: ImportScan, held: str | None) -> Steps[None]:
    if held and scan.header.tileset not in (None, held):
        yield Notice(
            f"The file's tile set is {scan.header.tileset}, but the store's is {held}. "
            "If that is other imagery, importing it mixes the two."
        )


def _for_old_daemon(scan: ImportScan) -> Steps[ImportScan]:
    """Release 1.0.0 accepts only tiles, and reports every import as complete."""
    if scan.area and (scan.area.missing or scan.area.unlisted):
        raise Conflict(
            "The file holds only a part of its area, and the daemon is too old to record that: "
            "it would say that all is on board. Upgrade the daemon. Nothing is stored."
        )
    if scan.area and scan.area.absent:
        yield Notice("The daemon is too old to record the file's absent tiles.")
    if any(layer.fields for layer in scan.header.vector_layers):
        yield Notice("The daemon is too old to keep the vector layers' fields.")
    return scan._replace(area=None, header=replace(scan.header, area=None, vector_layers=[]))


@contextlib.contextmanager
def _naming_file(task: ImportTask) -> Iterator[None]:
    try:
        yield
    except Invalid as error:
        raise Invalid(f"{task.shown_as}: {error}") from None
