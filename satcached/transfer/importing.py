"""The import driver: `opened`, `scan_file`, `choose_layer`, and then `dry_run` or `import_tiles`.

The file is read twice, so that it can be refused before anything is changed. Rasters are
only sampled the first time, and their tiles are made the second.
"""

import contextlib
import hashlib
from collections.abc import Callable, Generator, Iterator, Mapping
from importlib.util import find_spec
from typing import TYPE_CHECKING, NamedTuple, Protocol

import msgspec
from msgspec.structs import replace
from zlib_ng.zlib_ng import crc32

from satcached.base.errors import BadTile, Conflict, Invalid, NeedsReplace, SatcachedError
from satcached.base.jsontext import load_json
from satcached.config.settings import DEFAULT_LAYER
from satcached.config.units import format_count, format_size
from satcached.geo.keys import flip
from satcached.geo.span import Span, grown
from satcached.geo.tile import Box, Tile
from satcached.jobs.planning.plan import MAX_JOB_COLUMNS, MAX_JOB_TILES
from satcached.media import media
from satcached.sources.encoding import stated_encoding
from satcached.store.tiles import station_tileset
from satcached.store.tiles.metadata import MAX_VECTOR_LAYERS
from satcached.store.tiles.provenance import Provenance
from satcached.store.tiles.tileset import METADATA_NAME
from satcached.tilefiles import open_tile_file, placement
from satcached.tilefiles.tile_file import (
    MAX_TILE_BYTES,
    NoTiles,
    RawTile,
    RowOrder,
    TileFile,
    refuse_other_grid,
)
from satcached.transfer import ages, area, target_layer, tile_sources
from satcached.transfer.area import AreaPart, ExportedArea
from satcached.transfer.batches import BATCH_BYTES, MAX_BATCH_TILES, TileRow
from satcached.transfer.header import (
    MAX_LAYERS_BYTES,
    MAX_PLACES,
    AreaSize,
    ImportHeader,
    ImportJob,
    VectorLayer,
)
from satcached.transfer.rasters import formats
from satcached.transfer.rasters.formats import FoundRaster
from satcached.transfer.target_layer import TargetLayer, TileKind
from satcached.transfer.tasks import (
    ROWS_A_REPORT,
    ImportTask,
    Notice,
    Progress,
    RasterOptions,
    Steps,
    T,
)
from satcached.transfer.tile_sources import TileSources

if TYPE_CHECKING:
    from satcached.transfer.rasters.mosaic import Mosaic

MIN_SAMPLES = 8

Batches = Iterator[list[TileRow]]  # an empty one only says that the import goes on
Stored = Generator[tuple[int, ImportJob]]  # each batch's count of rows, and the job after it


class OldDaemon(SatcachedError):
    """The daemon does not know a field or a route."""


class DryRunTarget(Protocol):
    """A layer that is asked whether it could take an import. `check` may raise OldDaemon."""

    def check(self, header: ImportHeader) -> None: ...


class ImportTarget(Protocol):
    """A layer that takes an import, in this process or a daemon's. `begin` may raise OldDaemon."""

    batch_bytes: int

    def begin(self, header: ImportHeader) -> ImportJob: ...
    def add(self, job_id: str, batches: Batches) -> Stored: ...
    def add_area(self, job_id: str, part: AreaPart) -> None: ...
    def finish(self, job_id: str) -> ImportJob: ...
    def abort(self, job_id: str) -> None: ...


class ImportScan(NamedTuple):
    """What the first pass found in a file."""

    task: ImportTask
    source: "TileFile | Mosaic"
    header: ImportHeader
    row_order: RowOrder
    area: ExportedArea | None
    bad_rows: int
    warnings: list[str]
    named_layer: str | None
    samples: list[bytes]
    is_other_imagery: bool = False  # the chosen layer holds tiles, maybe of another tile set

    @property
    def mosaic(self) -> "Mosaic | None":
        return None if isinstance(self.source, TileFile) else self.source

    @property
    def box(self) -> Box:
        """Of the finest zoom, since a coarse tile reaches far beyond the place."""
        return self.mosaic.box if self.mosaic else max(self.header.extents).box

    def summary(self) -> list[str]:
        """Sentences on what would be imported, and where."""
        header, count = self.header, format_count(self.header.tiles)
        size, details = format_size(header.bytes), []
        found = f"Found {count} ({size})"
        if self.mosaic:
            from satcached.transfer.rasters import planning

            found, details = (
                f"Makes up to {count} (about {size})",
                planning.summary(header, self.mosaic),
            )
        return [
            f"{found}, zoom {min(header.extents).z}-{max(header.extents).z}"
            f"{'' if header.layer == DEFAULT_LAYER else f', for layer {header.layer}'}.",
            f"Bounds: {placement.describe_box(self.box)}.",
            *details,
        ]

    def batches(self, most_bytes: int = BATCH_BYTES) -> Generator[list[TileRow]]:
        """A tile that is larger than `most_bytes` makes a batch of its own."""
        if not isinstance(self.source, TileFile):
            yield from self.source.batches(most_bytes)
            return
        batch: list[TileRow] = []
        size, is_tms = 0, self.row_order.scheme == "tms"
        for z, x, y, data, kind in filter(None, map(_plausible, self.source.scan())):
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
def opened(task: ImportTask) -> Iterator[TileFile | list[FoundRaster]]:
    with _naming_file(task):
        found = _open(task)
    with contextlib.closing(found) if isinstance(found, TileFile) else contextlib.nullcontext():
        yield found


def scan_file(file: TileFile | list[FoundRaster], task: ImportTask) -> Steps[ImportScan]:
    """The first pass. It changes nothing, and raises Invalid if no store could take the file."""
    if isinstance(file, list):
        return (yield from _scan_rasters(file, task))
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
        wanted, exported = area.read(metadata), target_layer.read(metadata)
        dated, sources = ages.read(metadata), tile_sources.read(metadata)
    layers = _vector_layers(metadata) if counted.is_vector else []
    if len(msgspec.json.encode(layers)) > MAX_LAYERS_BYTES:
        warnings.append("Its vector layers have too many fields, so none is kept.")
        layers = []
    name = task.job_name(wanted.name if wanted else None)
    own_source = Provenance(name, captured=task.captured.isoformat() if task.captured else None)
    if task.captured or not (exported or sources):
        sources = TileSources([own_source])
    tileset, encoding = metadata.get(METADATA_NAME, "")[:500] or None, stated_encoding(metadata)
    kind = None
    if exported or encoding:
        kind = TileKind(encoding, bool(exported and exported.overlay))
    elif (tileset or wanted) and counted.is_jpeg:  # of an older release; no overlay is JPEG
        kind = TileKind()
    contents = msgspec.json.encode([str(counted.digest), order.scheme, tileset, wanted])
    header = ImportHeader(
        name=name,
        layer=task.layer or DEFAULT_LAYER,
        tiles=counted.tiles,
        bytes=counted.size,
        vector=counted.is_vector,
        tileset=tileset,
        extents=[placement.as_xyz(extent, order.scheme) for extent in counted.extents],
        attribution=(task.attribution or metadata.get("attribution", ""))[:1000] or None,
        area=AreaSize(wanted.tiles, wanted.unlisted, wanted.bbox) if wanted else None,
        vector_layers=layers[:MAX_VECTOR_LAYERS],
        digest=hashlib.sha256(contents).hexdigest(),
        renames=bool(task.name),
        kind=kind,
        tileset_id=exported.tileset_id if exported else None,
        replace=task.replace,
        ages=dated,
        sources=sources,
        modified_at=max(0, task.modified_at or task.path.stat().st_mtime),
    )
    named = exported.name if exported else None
    return ImportScan(
        task, file, header, order, wanted, counted.bad_rows, warnings, named, counted.samples
    )


def choose_layer(scan: ImportScan, layers: Mapping[str, TargetLayer]) -> Steps[ImportScan]:
    """The scan, with its layer. Raises if the tiles are not of that layer's kind."""
    task = scan.task
    if not task.create:
        name = task.layer or target_layer.choose(scan.named_layer, scan.header.tileset, layers)
        return (yield from _fit_to_layer(scan, name, layers.get(name)))
    if not (name := task.layer or scan.named_layer or ""):
        raise Invalid("The file names no layer, so the new one needs a name: give --layer.")
    layer = layers.get(name) or TargetLayer.new(TileKind(task.encoding))
    if task.encoding not in (None, layer.kind.encoding):
        raise Conflict(f"Layer {name} is there already, and holds {layer.kind}.")
    scan = yield from _fit_to_layer(scan, name, layer)
    if name in layers:
        return scan
    kind = layer.kind if task.encoding else scan.header.kind or layer.kind
    return scan._replace(header=replace(scan.header, create=kind))


def _fit_to_layer(scan: ImportScan, name: str, layer: TargetLayer | None) -> Steps[ImportScan]:
    # Release 1.0.0 refuses the field, and msgspec omits it only if it is the default's own object.
    header = replace(scan.header, layer=DEFAULT_LAYER if name == DEFAULT_LAYER else name)
    if scan.mosaic:
        from satcached.transfer.rasters import planning

        target = layer or TargetLayer.new(TileKind())
        return scan._replace(header=planning.fit_to_layer(header, scan.mosaic, target))
    if layer is None:  # the target says what is wrong with the name
        return scan._replace(header=header)
    if not header.replace:
        target_layer.refuse_other_kind(header.kind, header.tileset, name, layer)
        is_old_export = header.kind is None and (header.tileset or header.area)
        if is_old_export and not header.vector and header.tileset != layer.tileset:
            target_layer.refuse_other_look(scan.samples, name, layer)
    _refuse_unless_heights(scan, layer)
    # Only the store knows what came through its station, so this may differ from its finding.
    held_id = layer.tileset and station_tileset.id_of(layer.tileset, None)
    is_other = header.may_be_other_imagery(held_id) and not layer.is_empty
    if is_other and not header.replace:
        header = replace(header, places=(yield from _places(scan)))
    warnings = list(scan.warnings)
    if layer.tileset and header.tileset not in (None, layer.tileset):
        warnings.append(
            f"The file's tile set is {header.tileset}, but the store's is {layer.tileset}. "
            "If that is other imagery, importing it mixes the two."
        )
    return scan._replace(header=header, warnings=warnings, is_other_imagery=is_other)


def dry_run(scan: ImportScan, target: DryRunTarget) -> Steps[None]:
    """Raises and warns as `import_tiles` would, and stores nothing."""
    yield from map(Notice, scan.warnings)
    try:
        yield from _asking(target.check, scan)
    except OldDaemon:
        yield Notice("The daemon is too old to say whether it can take the tiles.")
    if scan.area and (lacking := scan.area.missing + scan.area.unlisted):
        yield Notice(f"The file lacks {format_count(lacking)} of its area.")


def import_tiles(scan: ImportScan, target: ImportTarget) -> Steps[Imported]:
    """The second pass. If it is stopped, its job fails and keeps the tiles that came."""
    yield from map(Notice, scan.warnings)
    scan, job = yield from _asking(target.begin, scan)
    sent = taken = 0
    try:
        with (
            contextlib.closing(scan.batches(target.batch_bytes)) as batches,
            contextlib.closing(target.add(job.id, batches)) as stored,
        ):
            for rows, after in stored:
                # Two batches may be under way, and their answers may cross.
                sent, taken = sent + rows, max(taken, after.tiles_downloaded + after.tiles_reused)
                done = scan.mosaic.tiles_done if scan.mosaic else sent
                yield Progress("importing", done, scan.header.tiles)
        for part in area.parts(scan.area) if scan.area else ():
            target.add_area(job.id, part)
            yield Progress("importing", sent, scan.header.tiles)
        job = target.finish(job.id)
    except BaseException:
        with contextlib.suppress(SatcachedError):  # the daemon ends the import later
            target.abort(job.id)
        raise
    if job.tiles_kept:
        kept = format_count(job.tiles_kept, "stored tile")
        yield Notice(f"Kept {kept}: {_why_kept(scan.header)}")
    if job.error:
        yield Notice(f"NOT all on board. {job.error}")
    return Imported(
        job, taken, scan.bad_rows + (sent if scan.mosaic else scan.header.tiles) - taken
    )


def _open(task: ImportTask) -> TileFile | list[FoundRaster]:
    if task.more_paths:
        return formats.all_of([task.path, *task.more_paths])
    try:
        file = open_tile_file(task.path, rows_first=task.rows_first, table=task.table)
    except NoTiles:
        if rasters := formats.find(task.path, task.file_name):
            return rasters
        raise
    if task.raster != RasterOptions():
        file.close()
        raise Invalid("--zoom, --crs, --stretch, --nodata and --unit are only for rasters")
    return file


def _scan_rasters(found: list[FoundRaster], task: ImportTask) -> Steps[ImportScan]:
    with _naming_file(task):
        if task.scheme or task.rows_first or task.table:
            raise Invalid("--scheme, --order and --table are not for rasters")
        if not find_spec("rasterio"):
            raise Invalid(formats.NEEDS_EXTRA)
    from satcached.transfer.rasters import mosaic, planning

    rasters = yield from mosaic.inspect(found, task.raster)
    with _naming_file(task):
        source = mosaic.Mosaic(rasters, task.raster)
    header, order = planning.header_of(source, task), RowOrder("xyz", "it is a raster", "always")
    return ImportScan(task, source, header, order, None, 0, source.warnings, None, [])


class _Counted(NamedTuple):
    tiles: int
    size: int
    bad_rows: int
    is_vector: bool
    extents: list[Span]  # one for each zoom, rising, with the file's own rows
    is_jpeg: bool
    digest: int
    samples: list[bytes]  # from all over the file


def _count_tiles(file: TileFile) -> Steps[_Counted]:
    extents: dict[int, Span] = {}
    kinds: set[bool] = set()
    samples: list[bytes] = []
    count = size = bad_rows = digest = 0
    sample_every, is_jpeg = 1, True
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
        if count % sample_every == 0:
            samples.append(data)
            if len(samples) == 2 * MIN_SAMPLES:
                samples, sample_every = samples[::2], 2 * sample_every
        count, size, is_jpeg = count + 1, size + len(data), is_jpeg and kind is media.JPEG
        # A sum, because a copy of a folder may list its tiles in another order.
        mark = b"%d/%d/%d %d" % (z, x, y, crc32(data))
        digest += int.from_bytes(hashlib.blake2s(mark, digest_size=16).digest())
        if count > MAX_JOB_TILES:
            raise Invalid(f"over {MAX_JOB_TILES:,} tiles, more than one import may bring")
        if kind.is_vector not in kinds:
            with contextlib.suppress(BadTile):
                kinds.add(media.check(data).media.is_vector)
    if len(kinds) != 1:
        raise Invalid("it mixes vector and raster tiles" if kinds else "it holds no good tile")
    by_zoom = sorted(extents.values())
    return _Counted(count, size, bad_rows, kinds.pop(), by_zoom, is_jpeg, digest, samples)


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


def _refuse_unless_heights(scan: ImportScan, layer: TargetLayer) -> None:
    """A picture that is read as heights may give ones that look right, and are not."""
    kind = scan.header.kind
    encoding = (kind if kind and layer.takes_any_kind else layer.kind).encoding
    # A file that says that it is something else has come this far only with --replace.
    if encoding and (kind is None or kind.encoding == encoding):
        from satcached.render import height_encoding

        if encoding not in height_encoding.ENCODINGS:
            raise Invalid(f"{scan.task.shown_as}: its encoding of heights is not known here.")
        if fault := height_encoding.why_not_heights(scan.samples, encoding):
            raise Invalid(f"{scan.task.shown_as}: its tiles are {fault}. Nothing was changed.")


def _places(scan: ImportScan) -> Steps[list[Span]]:
    """Exactly where the tiles lie, by one more pass. Empty if they are too scattered."""
    columns: list[Span] = []
    done, join_at = 0, MAX_PLACES
    for rows in scan.batches():
        columns += (Span(z, x, x, y, y) for z, x, y, _ in rows)
        if len(columns) > join_at:
            columns = area.joined(columns)
            if len(columns) > MAX_JOB_COLUMNS:
                return []
            join_at = len(columns) + MAX_PLACES
        yield Progress("reading", done := done + len(rows), scan.header.tiles)
    places = area.union(columns)
    return places if len(places) <= MAX_PLACES and area.fits_a_job(places) else []


def _why_kept(header: ImportHeader) -> str:
    if header.replace:
        return "the file's copies are older, or worse."
    if header.tileset and not header.ages:
        return "the file does not say how old its copies are. --replace takes them."
    return (
        "the file's copies are older or worse, or the stored ones came from another file. "
        "--replace gives up those."
    )


def _asking(ask: Callable[[ImportHeader], T], scan: ImportScan) -> Steps[tuple[ImportScan, T]]:
    """Leaves out of the header what the daemon's release does not know."""
    for simplified in (_for_release_1_1, _for_release_1_0):
        with contextlib.suppress(OldDaemon):
            return scan, ask(scan.header)
        scan = yield from simplified(scan)
    return scan, ask(scan.header)


def _for_release_1_1(scan: ImportScan) -> Steps[ImportScan]:
    """It replaces any tile, and dates each by its import."""
    header = scan.header
    if header.create is not None:
        raise Conflict("The daemon is too old to make a layer. Add the layer to its config.")
    if scan.is_other_imagery and not header.replace:
        raise NeedsReplace(
            "The file may be of another tile set, and the daemon is too old to say whether it "
            "would replace pinned tiles."
        )
    if header.joins:
        yield Notice("The daemon is too old to join a raster's edges with the tiles that it has.")
    if header.ages:
        yield Notice("The daemon is too old to keep the tiles' ages, or its own newer copies.")
    header = replace(header, digest=None, renames=False, kind=None, replace=False, places=[])
    header = replace(header, tileset_id=None, ages=None, modified_at=None, sources=None)
    return scan._replace(header=replace(header, joins=False))


def _for_release_1_0(scan: ImportScan) -> Steps[ImportScan]:
    """It accepts only tiles, and reports every import as complete."""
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
