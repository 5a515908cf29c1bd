"""/api/v1/map: a small picture of the network around one focus, never the whole graph."""

import ipaddress
from typing import Annotated, Literal, get_args

from msgspec import Meta, Struct, field

from satcached.api.server.error_formats import V1
from satcached.api.server.routing import Call, Routes, checked_uuid
from satcached.base.errors import Invalid, InvalidId, NotFound
from satcached.station.fleet import addresses, devices
from satcached.station.fleet.devices import Device

routes = Routes(V1, "Fleet")

MAX_NODES = 200
MAX_EDGES = 1000

Layer = Literal["physical", "l2", "l3", "services", "security"]


class MapQuery(Struct, rename="camel"):
    focus_type: Literal["device", "subnet", "vlan", "zone", "service"] | None = None
    focus_id: Annotated[str, Meta(max_length=500)] | None = None
    depth: Annotated[int, Meta(ge=1, le=5)] = 1
    limit: Annotated[int, Meta(ge=1)] = MAX_NODES


class Focus(Struct):
    type: str | None = None
    id: str | None = None


class MapRegion(Struct):
    id: str
    kind: str
    label: str


class MapNode(Struct):
    id: str
    kind: Literal["device", "endpoint"]
    label: str
    region_ids: list[str] = []


class MapEdge(Struct, rename={"source": "from", "target": "to"}):
    id: str
    kind: Literal["peer", "upstream"]
    source: str
    target: str


class Inspector(Struct):
    title: str = ""
    fields: dict[str, str | int | bool | None] = {}


class Projection(Struct):
    layer: str
    focus: Focus
    regions: list[MapRegion] = []
    nodes: list[MapNode] = []
    edges: list[MapEdge] = []
    inspector: Inspector = field(default_factory=Inspector)
    guidance: str | None = None
    truncated: bool = False


@routes.add("GET", "/api/v1/map/{layer}")
async def project(call: Call, query: MapQuery) -> Projection:
    """`l3` groups nodes by subnet; `services` shows who fetches from whom."""
    layer = call.path("layer")
    if layer not in get_args(Layer):
        raise Invalid.of({"layer": f"`layer` takes {', '.join(get_args(Layer))}."})
    if bool(query.focus_type) != bool(query.focus_id):
        raise Invalid.of({"focusId": "`focusType` and `focusId` go together."})
    projection = Projection(layer, Focus(query.focus_type, query.focus_id))
    known = await call.db.query(devices.matching())
    focused = _focused(query, known, projection) if query.focus_id else []
    if layer not in ("l3", "services"):
        projection.guidance = f"satcached knows nothing of the {layer} layer; try l3 or services."
    elif not query.focus_id:
        projection.guidance = "Choose a focus: give focusType and focusId."
    elif not focused:
        raise NotFound(f"There is no {query.focus_type} {query.focus_id}.")
    elif layer == "l3":
        _by_subnet(projection, focused, known)
    else:
        _by_fetching(projection, focused, known, query.depth)
    _truncate(projection, min(query.limit, MAX_NODES))
    return projection


def _focused(query: MapQuery, known: list[Device], projection: Projection) -> list[Device]:
    key = query.focus_id or ""
    found = []
    if query.focus_type == "device":
        key = checked_uuid(key, "focusId")
        if not (found := [device for device in known if device.id == key]):
            raise NotFound(f"There is no device {key}.")
        shown = (
            "address",
            "reachable",
            "version",
            "tileset",
            "tiles",
            "jobs_ready",
            "last_seen_at",
        )
        projection.inspector = Inspector(found[0].name, {n: getattr(found[0], n) for n in shown})
        return found
    if query.focus_type == "subnet":
        try:
            subnet = ipaddress.ip_network(key, strict=False)
        except ValueError:
            raise InvalidId.of({"focusId": "A subnet's id is such as 192.168.1.0/24."}) from None
        found = [d for d in known if (ip := addresses.ip_of(d.address)) and ip in subnet]
    elif query.focus_type == "service":
        found = [device for device in known if device.tileset == key]
    projection.inspector = Inspector(key, {"devices": len(found)})
    return found


def _subnet_of(device: Device) -> str | None:
    """Nodes do not report their netmasks, so the usual ones are assumed."""
    if (ip := addresses.ip_of(device.address)) is None:
        return None
    return str(ipaddress.ip_network((ip.packed, 24 if ip.version == 4 else 64), strict=False))


def _by_subnet(projection: Projection, focused: list[Device], known: list[Device]) -> None:
    subnets = {subnet for device in focused if (subnet := _subnet_of(device))}
    projection.regions = [MapRegion(subnet, "subnet", subnet) for subnet in sorted(subnets)]
    others = [d for d in known if d not in focused and _subnet_of(d) in subnets]
    for device in focused + others:
        regions = list(filter(None, [_subnet_of(device)]))
        projection.nodes.append(MapNode(device.id, "device", device.name, regions))


def _by_fetching(
    projection: Projection, focused: list[Device], known: list[Device], depth: int
) -> None:
    nodes = {device.id: MapNode(device.id, "device", device.name) for device in known}
    by_address = {device.address: device.id for device in known}
    edges = []
    for device in known:
        sources: dict[str, Literal["peer", "upstream"]]
        sources = dict.fromkeys((device.peers or "").split(), "peer")
        if device.upstream:
            sources[device.upstream] = "upstream"
        for address, kind in sources.items():
            target = by_address.get(address, f"endpoint:{address}")
            nodes.setdefault(target, MapNode(target, "endpoint", address))
            edges.append(MapEdge(f"{device.id}>{target}", kind, device.id, target))
    reached = dict.fromkeys(device.id for device in focused)
    for _ in range(depth):
        touching = [edge for edge in edges if edge.source in reached or edge.target in reached]
        reached |= dict.fromkeys(sorted(end for e in touching for end in (e.source, e.target)))
    projection.nodes = [nodes[key] for key in reached]
    projection.edges = sorted(edges, key=lambda edge: edge.id)


def _truncate(projection: Projection, limit: int) -> None:
    """Nodes are sorted by distance from the focus, so the furthest are dropped."""
    kept = {node.id for node in projection.nodes[:limit]}
    edges = [edge for edge in projection.edges if edge.source in kept and edge.target in kept]
    projection.truncated = len(projection.nodes) > limit or len(edges) > MAX_EDGES
    projection.nodes, projection.edges = projection.nodes[:limit], edges[:MAX_EDGES]
