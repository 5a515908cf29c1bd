"""GetCapabilities: the layers that make pictures, where they have ground, and the limits."""

import contextlib
from urllib.parse import urlencode

from aiohttp import web

from satcached.api.routes.pictures.options import PictureOptions
from satcached.api.routes.pictures.wms.get_map import JPEG, PNG, TIFF
from satcached.api.routes.pictures.wms.protocol import (
    DEGREES,
    LON_LAT,
    MERCATOR,
    SCHEMAS,
    SYSTEMS,
    V1_3_0,
    XSI,
    Bounds,
    Parameters,
    is_latitude_first,
    xml_response,
    xml_text,
)
from satcached.api.routes.tiles.offering import WORLD, Offering, base_url, offering_of, passed_on
from satcached.api.server.routing import Call
from satcached.base.errors import SatcachedError
from satcached.geo.tile import EQUATOR_M, MAX_LATITUDE, column_of, row_of
from satcached.layers.layer import Layer
from satcached.render.painter import MAX_LAYERS, MAX_SIDE

_LINK = '<OnlineResource xmlns:xlink="http://www.w3.org/1999/xlink" xlink:href="{}"/>'
_HEIGHTS = (
    "Heights. JPEG and PNG are grey, a level a metre from 0 to 255. "
    f"{TIFF} has metres as 32-bit floats."
)


def get_capabilities(call: Call, parameters: Parameters) -> web.Response:
    version = parameters.negotiated_version()
    offered = _offered(call, parameters)
    address = f"{base_url(call.request)}/wms"
    passed = urlencode(passed_on(call, parameters, "requires", *PictureOptions.__struct_fields__))
    link = _LINK.format(xml_text(f"{address}?{passed}&" if passed else f"{address}?"))
    where = f"<DCPType><HTTP><Get>{link}</Get></HTTP></DCPType>"
    formats = [JPEG, PNG, *([TIFF] if any(layer.encoding for layer, _ in offered) else [])]
    if version == V1_3_0:
        root, name, system = "WMS_Capabilities", "WMS", "CRS"
        content_type, exceptions = "text/xml", "XML"
        start = f"""<{root} version="{version}" xmlns="http://www.opengis.net/wms"
    {XSI}
    xsi:schemaLocation="http://www.opengis.net/wms {SCHEMAS}/1.3.0/capabilities_1_3_0.xsd">"""
        limits = f"""
    <LayerLimit>{MAX_LAYERS}</LayerLimit>
    <MaxWidth>{MAX_SIDE}</MaxWidth>
    <MaxHeight>{MAX_SIDE}</MaxHeight>"""
    else:
        root, name, system, limits = "WMT_MS_Capabilities", "OGC:WMS", "SRS", ""
        content_type, exceptions = "application/vnd.ogc.wms_xml", "application/vnd.ogc.se_xml"
        start = f"""<!DOCTYPE {root} SYSTEM "{SCHEMAS}/1.1.1/capabilities_1_1_1.dtd">
<{root} version="{version}">"""
    systems = "".join(f"\n      <{system}>{each}</{system}>" for each in SYSTEMS)
    layers = "".join(_layer(layer, offering, version) for layer, offering in offered)
    document = f"""{start}
  <Service>
    <Name>{name}</Name>
    <Title>satcached</Title>
    <Abstract>A picture has at most {MAX_LAYERS} layers and {MAX_SIDE} pixels a side.
      Its X-Coverage header tells how much is real ground.</Abstract>
    {_LINK.format(xml_text(address))}{limits}
  </Service>
  <Capability>
    <Request>
      <GetCapabilities>
        <Format>{content_type}</Format>
        {where}
      </GetCapabilities>
      <GetMap>
        {"".join(f"<Format>{each}</Format>" for each in formats)}
        {where}
      </GetMap>
    </Request>
    <Exception><Format>{exceptions}</Format></Exception>
    <Layer>
      <Title>satcached</Title>{systems}{layers}
    </Layer>
  </Capability>
</{root}>"""
    return xml_response(document, content_type)


def _offered(call: Call, parameters: Parameters) -> list[tuple[Layer, Offering]]:
    """A layer that has vector tiles, or cannot be read, is left out."""
    found = []
    for layer in call.layers.values():
        with contextlib.suppress(SatcachedError):
            offering = offering_of(call, layer, parameters)
            if not (offering.kind and offering.kind.is_vector):
                found.append((layer, offering))
    return found


def _layer(layer: Layer, offering: Offering, version: str) -> str:
    config, described = layer.config, offering.described
    name = config.wms_name or layer.name
    lines = [f"<Name>{name}</Name>", f"<Title>{xml_text(described.get('name') or name)}</Title>"]
    if layer.encoding:
        lines.append(f"<Abstract>{_HEIGHTS}</Abstract>")
    lines += _boxes(_on_map(offering.bounds), version)
    if credit := layer.attribution:
        lines.append(f"<Attribution><Title>{xml_text(credit)}</Title></Attribution>")
    inner = "".join(f"\n        {line}" for line in lines)
    return f"\n      <Layer>{inner}\n      </Layer>"


def _on_map(bounds: list[float]) -> Bounds:
    """Another tool's file may state any bounds."""
    west, south, east, north = bounds if bounds[0] < bounds[2] and bounds[1] < bounds[3] else WORLD
    if west < -180 or east > 180:
        west, east = -180, 180
    south, north = (max(-MAX_LATITUDE, min(MAX_LATITUDE, lat)) for lat in (south, north))
    return west, south, east, north


def _boxes(degrees: Bounds, version: str) -> list[str]:
    west, south, east, north = degrees
    left, right = ((column_of(lon, 0) - 0.5) * EQUATOR_M for lon in (west, east))
    bottom, top = ((0.5 - row_of(lat, 0)) * EQUATOR_M for lat in (south, north))
    by_system = {
        LON_LAT: degrees,
        DEGREES: (south, west, north, east) if is_latitude_first(DEGREES, version) else degrees,
        MERCATOR: (left, bottom, right, top),
    }
    if version == V1_3_0:
        key = "CRS"
        geographic = f"""<EX_GeographicBoundingBox>
          <westBoundLongitude>{west}</westBoundLongitude>
          <eastBoundLongitude>{east}</eastBoundLongitude>
          <southBoundLatitude>{south}</southBoundLatitude>
          <northBoundLatitude>{north}</northBoundLatitude>
        </EX_GeographicBoundingBox>"""
    else:
        key, geographic = "SRS", f"<LatLonBoundingBox {_corners(degrees)}/>"
    boxes = (f'<BoundingBox {key}="{name}" {_corners(box)}/>' for name, box in by_system.items())
    return [geographic, *boxes]


def _corners(bounds: Bounds) -> str:
    return 'minx="{}" miny="{}" maxx="{}" maxy="{}"'.format(*bounds)
