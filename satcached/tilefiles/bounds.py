"""The bounds that a file states, compared with where its tiles lie."""

from satcached.geo.span import Span, grown
from satcached.geo.tile import Box, Tile
from satcached.tilefiles.source import TileSource

OUTSIDE, PARTLY, INSIDE = range(3)


def stated_bounds(metadata: dict[str, str]) -> Box | None:
    """None unless they are degrees, and enclose something."""
    try:
        west, south, east, north = map(float, metadata["bounds"].strip("[] ").split(","))
    except (KeyError, ValueError):
        return None
    is_sane = -90 <= south < north <= 90 and abs(west) <= 360 and abs(east) <= 360
    return Box(west, south, east, north) if is_sane else None


def fit_of(extent: Span, bounds: Box) -> int:
    def touches(span: Span) -> bool:
        return span.box.south < bounds.north and bounds.south < span.box.north

    is_simple = -180 <= bounds.west < bounds.east <= 180
    is_beside = extent.box.east <= bounds.west or bounds.east <= extent.box.west
    if not touches(extent) or (is_simple and is_beside):
        return OUTSIDE
    edge_rows = (extent._replace(y1=extent.y0), extent._replace(y0=extent.y1))
    return INSIDE if all(map(touches, edge_rows)) else PARTLY


def overrules(source: TileSource, expected_fit: int) -> bool:
    """Given that the other row order fits the bounds better, whether that settles the order."""
    is_confirmed = source.label == source.row_order.scheme
    return not is_confirmed and (source.label in ("xyz", "tms") or expected_fit == OUTSIDE)


def holds(bounds: Box, extent: Span) -> bool:
    """Whether the bounds reach into the outermost rows and columns."""
    edge_columns = (extent._replace(x1=extent.x0), extent._replace(x0=extent.x1))
    return all(fit_of(column, bounds) == INSIDE for column in edge_columns)


def box_of(extents: list[Span]) -> Box:
    """Takes one extent a zoom. A coarse zoom counts only if it goes beyond the finer ones."""
    cover, *coarser = sorted(extents, reverse=True)
    for extent in coarser:
        shift = cover.z - extent.z
        above = Span(extent.z, *(edge >> shift for edge in cover[1:]))
        if above.intersection(extent) != extent:
            _, x0, x1, y0, y1 = extent
            cover = grown(cover, Tile(cover.z, x0 << shift, y0 << shift))
            cover = grown(cover, Tile(cover.z, (x1 + 1 << shift) - 1, (y1 + 1 << shift) - 1))
    return cover.box


def true_bounds(stated: Box | None, extents: list[Span]) -> Box:
    """Stated bounds are finer than tiles, so they are kept as far as the tiles bear them out."""
    found = box_of(extents)
    if stated is None or not holds(stated, max(extents)):
        return found
    south, north = max(stated.south, found.south), min(stated.north, found.north)
    if not -180 <= stated.west < stated.east <= 180:  # it crosses the antimeridian
        is_at_both_ends = (found.west, found.east) == (-180, 180)
        west, _, east, _ = stated if is_at_both_ends else found
        return Box(west, south, east, north)
    return Box(max(stated.west, found.west), south, min(stated.east, found.east), north)
