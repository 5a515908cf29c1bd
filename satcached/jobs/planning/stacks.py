"""The plan for an area on stacks. A stack has no file, so each of its members gets a part.

A member with a source gets the area, without what upper members cover. Any other member gets the
tiles that it holds there, so that a job pins them.
"""

import asyncio
from collections.abc import Iterable, Sequence
from sqlite3 import Connection

from satcached.base.errors import Invalid
from satcached.geo import columns
from satcached.geo.extent import Extent
from satcached.geo.span import Span
from satcached.jobs.planning.hidden import StackedArea, covering, ground_of
from satcached.jobs.planning.plan import (
    MAX_JOB_TILES,
    AreaSpec,
    JobPlan,
    LayerPlan,
    can_fetch,
    make_job_plan,
    make_plan,
)
from satcached.layers.layer import Layer
from satcached.layers.layers import Layers
from satcached.store.jobs import job_rows


async def plan_with_stacks(
    spec: AreaSpec, min_zoom: int, max_zoom: int, names: Sequence[str], layers: Layers
) -> JobPlan:
    """`names` are those of stacks and of plain layers. Read-only members are in `parts` too."""
    if unknown := [name for name in names if name not in layers]:
        raise Invalid.of({"layers": f"`layers`: {layers.why_not_writable(unknown[0])}"})
    asked, parts = [layers[name] for name in names], dict[str, LayerPlan]()
    for layer in asked:
        for name, part in (await _parts_of(layer, spec, min_zoom, max_zoom, layers)).items():
            parts[name] = _joined(parts[name], part) if name in parts else part
    box = next(iter(parts.values())).box
    return JobPlan(spec, box, min_zoom, max_zoom, parts, tuple(names))


def state_of(layers: Iterable[Layer]) -> object:
    """While it stays equal, a plan for these layers stays right."""
    return [
        (
            (layer.name, member.name, id(member)),
            (member.extent, member.has_source, member.config.overlay),
            member.why_unavailable(),
            member.version() if _is_listed(layer, member) else None,
        )
        for layer in layers
        for member in layer.members
    ]


def differences(db: Connection, job_id: str, plan: LayerPlan) -> tuple[bool, bool]:
    """Whether the job's part in this file lacks tiles of the plan, and whether it has others."""
    record = job_rows.find(db, job_id)
    held = job_rows.spans(db, record.seq) if record else []
    lacking = _size(columns.without(plan.spans, held))
    return lacking > 0, _size(held) > plan.tiles_total - lacking


def _is_listed(stack: Layer, member: Layer) -> bool:
    """Whether the plan depends on the tiles that it holds."""
    may_hide = member in covering(stack, stack.members[0])
    return stack.config.stack is not None and (may_hide or not member.has_source)


async def _parts_of(
    layer: Layer, spec: AreaSpec, min_zoom: int, max_zoom: int, layers: Layers
) -> dict[str, LayerPlan]:
    members, ground = layer.members, ground_of(layer)
    extents = {member.name: member.extent for member in members}
    if layer.config.stack and not can_fetch(ground, layers):
        extents[ground.name] = _up_to_its_finest(ground, min_zoom)
    fetched = {m.name: extents[m.name] for m in members if m.has_source or m.name == ground.name}
    plain = (await asyncio.to_thread(make_job_plan, spec, min_zoom, max_zoom, fetched)).parts
    if not layer.config.stack or any(not part.exact for part in plain.values()):
        return plain  # an area that is not exact is refused
    finest = min(max_zoom, max(map(_finest_zoom, members)))
    whole = await asyncio.to_thread(make_plan, spec, 0, max(0, finest))
    # Nothing is listed of an area that is too large for any job.
    is_usable = whole.exact and plain[ground.name].tiles_total <= MAX_JOB_TILES
    area, parts = StackedArea(layer, whole.spans if is_usable else []), {}
    for member in members:
        if part := plain.get(member.name):
            hidden = await area.hidden(member, part.min_zoom)
            spans = await asyncio.to_thread(columns.without, part.spans, hidden)
            part = part._replace(spans=spans, tiles_hidden=part.tiles_total - _size(spans))
        else:
            spans = await area.shown_from(member, min_zoom)
            zooms = [span.z for span in spans] or [min_zoom]
            extent = Extent(min(zooms), max(zooms))
            part = LayerPlan(spec, whole.box, *extent[:2], spans, whole.exact, extent=extent)
        parts[member.name] = part._replace(may_have_gaps=member.name != ground.name)
    return parts


def _size(spans: Iterable[Span]) -> int:
    return sum(span.size for span in spans)


def _finest_zoom(member: Layer) -> int:
    return member.extent.max_zoom if member.has_source else _finest_stored(member)


def _finest_stored(member: Layer) -> int:
    return -1 if member.why_unavailable() else max(member.stored_spans(), default=-1)


def _up_to_its_finest(ground: Layer, min_zoom: int) -> Extent:
    """Imported ground is enlarged like a source's, if it reaches the zooms that are asked for."""
    finest = _finest_stored(ground)
    return ground.extent._replace(max_zoom=finest) if finest >= min_zoom else ground.extent


def _joined(one: LayerPlan, other: LayerPlan) -> LayerPlan:
    """For a layer that is asked for twice, such as by its own name and in a stack."""
    spans = columns.of_spans(one.spans + other.spans) if one.exact else one.spans
    return one._replace(
        min_zoom=min(one.min_zoom, other.min_zoom),
        max_zoom=max(one.max_zoom, other.max_zoom),
        spans=spans,
        extent=one.extent.widened(other.extent),
        tiles_hidden=min(one.tiles_hidden, other.tiles_hidden),
        may_have_gaps=one.may_have_gaps and other.may_have_gaps,
    )
