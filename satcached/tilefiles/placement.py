"""Where a file's tiles lie: its true bounds, and the order of its rows."""

from satcached.base.errors import Invalid
from satcached.geo.keys import flip
from satcached.geo.span import Span, grown
from satcached.geo.tile import Box, Tile
from satcached.tilefiles.tile_file import FileDescription, RowOrder, Scheme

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


def overrules(description: FileDescription, expected_fit: int) -> bool:
    """Given that the other row order fits the bounds better, whether that settles the order."""
    is_confirmed = description.label == description.row_order.scheme
    return not is_confirmed and (description.label in ("xyz", "tms") or expected_fit == OUTSIDE)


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


def as_xyz(extent: Span, scheme: Scheme) -> Span:
    """A span with the file's own rows as XYZ, and the reverse."""
    if scheme == "xyz":
        return extent
    return extent._replace(y0=flip(extent.z, extent.y1), y1=flip(extent.z, extent.y0))


def fits(description: FileDescription, finest: Span, scheme: Scheme) -> int:
    """How well the finest zoom, with rows in this order, lies in the stated bounds."""
    bounds = stated_bounds(description.metadata)
    return fit_of(as_xyz(finest, scheme), bounds) if bounds else INSIDE


def choose_row_order(description: FileDescription, finest: Span) -> tuple[RowOrder, list[str]]:
    """The order for an import, and warnings. Raises Invalid if the evidence conflicts.

    `finest` is the extent of the finest zoom, with the file's own rows.
    """
    expected = description.row_order
    if expected.certainty == "always" or finest.z == 0:
        return expected, []
    other: Scheme = "xyz" if expected.scheme == "tms" else "tms"
    bounds = stated_bounds(description.metadata)
    fit, other_fit = fits(description, finest, expected.scheme), fits(description, finest, other)
    if fit > other_fit:
        return RowOrder(expected.scheme, "that puts the tiles in its stated bounds", "stated"), []
    if other_fit > fit:
        if overrules(description, fit):
            return RowOrder(other, "that puts the tiles in its stated bounds", "stated"), []
        raise _conflict(finest, f"{_claim(expected)}, but its bounds fit {other}")
    if description.label == other:
        raise _conflict(finest, f"{_claim(expected)}, but its metadata says {other}")
    if bounds and fit == OUTSIDE:
        if expected.certainty == "usual":
            raise _conflict(finest, _outside(finest, bounds))
        return expected, ["Its tiles lie outside the bounds that it states."]
    return expected, []


def describe_box(box: Box) -> str:
    """With hemispheres, so that a mirrored map is plain to see."""
    south, north = (f"{abs(lat):.4f}{'S' if lat < 0 else 'N'}" for lat in (box.south, box.north))
    west, east = (f"{abs(lon):.4f}{'W' if lon < 0 else 'E'}" for lon in (box.west, box.east))
    return f"{south} to {north}, {west} to {east}"


def _claim(order: RowOrder) -> str:
    return f"they should be {order.scheme}, as {order.reason}"


def _outside(finest: Span, bounds: Box) -> str:
    swapped = Span(finest.z, finest.y0, finest.y1, finest.x0, finest.x1)
    may_be_swapped = any(fit_of(as_xyz(swapped, scheme), bounds) for scheme in ("xyz", "tms"))
    hint = "; the other --order (zxy or zyx) does" if may_be_swapped else ""
    return f"neither puts the tiles in its stated bounds, {describe_box(bounds)}{hint}"


def _conflict(finest: Span, why: str) -> Invalid:
    xyz, tms = (describe_box(as_xyz(finest, scheme).box) for scheme in ("xyz", "tms"))
    return Invalid(
        f"the order of its rows is in doubt: {why}. Nothing is stored. "
        f"Give --scheme xyz for {xyz}, or --scheme tms for {tms}."
    )
