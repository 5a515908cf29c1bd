"""Deciding whether a file's rows count from the north or the south, or that it cannot be told."""

from satcached.base.errors import Invalid
from satcached.geo.keys import flip
from satcached.geo.span import Span
from satcached.geo.tile import Box
from satcached.tilefiles.bounds import INSIDE, OUTSIDE, fit_of, overrules, stated_bounds
from satcached.tilefiles.source import RowOrder, Scheme, TileSource


def as_xyz(extent: Span, scheme: Scheme) -> Span:
    if scheme == "xyz":
        return extent
    return extent._replace(y0=flip(extent.z, extent.y1), y1=flip(extent.z, extent.y0))


def choose(source: TileSource, finest: Span) -> RowOrder:
    """`finest` is the extent of the finest zoom, with the file's own rows. Raises Invalid."""
    expected = source.row_order
    if expected.certainty == "always" or finest.z == 0:
        return expected
    other: Scheme = "xyz" if expected.scheme == "tms" else "tms"
    bounds = stated_bounds(source.metadata)
    fit, other_fit = (
        fit_of(as_xyz(finest, scheme), bounds) if bounds else INSIDE
        for scheme in (expected.scheme, other)
    )
    if fit > other_fit:
        return RowOrder(expected.scheme, "that puts the tiles in its stated bounds", "stated")
    if other_fit > fit:
        if overrules(source, fit):
            return RowOrder(other, "that puts the tiles in its stated bounds", "stated")
        raise _conflict(finest, f"{_claim(expected)}, but its bounds fit {other}")
    if source.label == other:
        raise _conflict(finest, f"{_claim(expected)}, but its metadata says {other}")
    if bounds and fit == OUTSIDE:
        if expected.certainty == "usual":
            raise _conflict(finest, _outside(finest, bounds))
        source.warnings.append("Its tiles lie outside the bounds that it states.")
    return expected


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
