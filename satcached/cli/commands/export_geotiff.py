"""satcached export FILE.tif"""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from satcached.base.errors import Invalid, NotFound, StoreError
from satcached.cli.support import display, layer_files
from satcached.config.layer_errors import naming_layer
from satcached.config.settings import Config
from satcached.config.units import format_count, format_size
from satcached.geo.span import Span
from satcached.geo.tile import Box
from satcached.jobs.planning.plan import AreaSpec, make_plan
from satcached.store.jobs import job_rows
from satcached.store.maintenance.backup import snapshot
from satcached.tilefiles.archive import TileArchive, open_archive
from satcached.transfer.area import size_of
from satcached.transfer.geotiff_export import ExportTiles, GeoTiffExport, finest_zoom_held
from satcached.transfer.selection import Zooms


def export_geotiff(
    config: Config, file: Path, layer: str, area: str | Box, zooms: Zooms, as_json: bool
) -> None:
    """`area` is a job's id or a box."""
    is_read_only = layer in config.all_layers() and layer not in layer_files.stores_of(config, ())
    path = (config.store_of(layer) if is_read_only else layer_files.store_of(config, layer)).path
    unlisted = 0
    with naming_layer(layer), contextlib.ExitStack() as stack:
        if isinstance(area, Box):
            if is_read_only:
                reader = ExportTiles.of_archive(stack.enter_context(_archive(path)))
            else:
                reader = ExportTiles.of_store(stack.enter_context(snapshot(path)))
            spans = finest_zoom_held(reader, make_plan(AreaSpec(area), *zooms).spans)
        else:
            db = stack.enter_context(snapshot(path))
            if (job := job_rows.find(db, area)) is None:
                raise NotFound("Its file holds nothing of this job, so there is nothing to export.")
            reader, every = ExportTiles.of_store(db), job_rows.spans(db, job.seq)
            spans, unlisted = _finest(every, zooms), max(0, job.tiles_total - size_of(every))
        export = GeoTiffExport(reader, spans, config.all_layers()[layer].encoding)
        with display.Meter("Exporting", export.total) as meter:
            export.write(file, meter.step)
    if unlisted:  # an import that broke off
        warning = f"the job also lacks {format_count(unlisted)} whose places are not known."
        display.say(f"WARNING: {warning}", err=True)
    _report(export, file, as_json)


def _finest(spans: list[Span], zooms: Zooms) -> list[Span]:
    finest = max((span.z for span in spans if zooms[0] <= span.z <= zooms[1]), default=None)
    return [span for span in spans if span.z == finest]


@contextlib.contextmanager
def _archive(path: Path) -> Iterator[TileArchive]:
    try:
        archive = open_archive(path)
    except (OSError, Invalid) as error:
        raise StoreError(f"{path}: {getattr(error, 'strerror', error)}") from None
    with contextlib.closing(archive):
        yield archive


def _report(export: GeoTiffExport, file: Path, as_json: bool) -> None:
    width, height = export.size
    if lacking := export.missing + export.corrupt:
        display.say(
            f"WARNING: the picture lacks {lacking:,} of the area's {export.total:,} tiles; "
            "it is transparent there.",
            err=True,
        )
    if as_json:
        report = {"tiles_exported": export.written, "tiles_skipped": export.corrupt}
        shape = {"zoom": export.zoom, "width": width, "height": height}
        display.print_json(report | {"tiles_missing": export.missing} | shape)
        return
    display.say(
        f"Exported {format_count(export.written)} of zoom {export.zoom} to {file}: "
        f"{width:,} by {height:,} pixels, {format_size(file.stat().st_size)}."
    )
    if export.corrupt:
        display.say(f"Left out {export.corrupt:,} that are damaged; run `satcached check`.")
