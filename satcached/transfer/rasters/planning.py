"""What an import of rasters will bring: its header, and a summary for the user."""

from msgspec.structs import replace

from satcached.base.errors import NeedsReplace
from satcached.config.settings import DEFAULT_LAYER
from satcached.store.tiles.provenance import Provenance
from satcached.transfer.header import ImportHeader
from satcached.transfer.rasters.mosaic import Mosaic
from satcached.transfer.target_layer import TargetLayer, TileKind
from satcached.transfer.tasks import ImportTask
from satcached.transfer.tile_sources import TileSources

USUAL_ENCODING = "terrarium"


def header_of(mosaic: Mosaic, task: ImportTask) -> ImportHeader:
    """Its kind is a guess, and it has no size or digest, until `fit_to_layer`."""
    captured = task.captured or mosaic.captured
    source = Provenance(task.job_name(), mosaic.resolution_m, str(captured) if captured else None)
    return ImportHeader(
        name=source.name,
        layer=task.layer or DEFAULT_LAYER,
        tiles=mosaic.tiles,
        bytes=0,
        vector=False,
        extents=mosaic.extents,
        attribution=(task.attribution or mosaic.credit)[:1000] or None,
        renames=bool(task.name),
        kind=TileKind(USUAL_ENCODING if mosaic.seems_heights else None),
        replace=task.replace,
        sources=TileSources([source]),
        modified_at=max(0, task.modified_at or mosaic.modified_at),
        joins=True,
    )


def fit_to_layer(header: ImportHeader, mosaic: Mosaic, layer: TargetLayer) -> ImportHeader:
    """The layer decides whether the rasters are heights, unless it is empty and has no purpose."""
    encoding = layer.kind.encoding
    if mosaic.seems_heights and layer.takes_any_kind:
        encoding = USUAL_ENCODING
    elif mosaic.seems_heights and not encoding and not header.replace:
        raise NeedsReplace(
            f"The file seems to hold heights, but layer {header.layer} has no `encoding`, "
            "so it would become a grey picture."
        )
    if layer.has_source and not header.replace:
        raise NeedsReplace(
            f"Layer {header.layer} has an upstream, whose ground the raster's edge tiles would "
            "hide for good. Give the raster a layer of its own, as --layer survey --create."
        )
    mosaic.read_as(encoding)
    kind = TileKind(encoding, layer.kind.overlay)
    return replace(header, kind=kind, bytes=mosaic.estimate_bytes(), digest=mosaic.digest())


def summary(header: ImportHeader, mosaic: Mosaic) -> list[str]:
    """Sentences on what was found or chosen, beside the place and the size."""
    assert header.sources
    source, encoding = header.sources.sources[0], header.kind and header.kind.encoding
    said = [f"Resolution: {source.metres_per_pixel:,g} m a pixel."]
    if encoding:
        said.append(f"Heights in {', '.join(mosaic.units)}, stored in the {encoding} encoding.")
    if mosaic.stretch:
        low, high = mosaic.stretch
        said.append(
            f"Stretch: {low:g} is black, and {high:g} is white (--stretch {low:g},{high:g})."
        )
    if source.captured:
        said.append(f"Captured: {source.captured}.")
    if header.attribution:
        said.append(f"Credit: {header.attribution}")
    return said
