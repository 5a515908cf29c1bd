"""Every kind of source, played by a FakeUpstream. To add one, add a function to KINDS."""

import json
import tempfile
from pathlib import Path
from urllib.parse import parse_qsl, urlsplit

import mercantile

from satcached.geo.tile import Tile
from tests.support.tile_files import pmtiles_file
from tests.support.upstream import Reply

HALF_M = 20037508.342789244
SCALE_0 = 559082264.0287178


def query(request):
    return dict(parse_qsl(urlsplit(request.path).query, keep_blank_values=True))


def matrix(z, name=None, corner=(-HALF_M, HALF_M), scale=SCALE_0):
    return f"""<TileMatrix><ows:Identifier>{name or z}</ows:Identifier>
        <ScaleDenominator>{scale / 2**z:.2f}</ScaleDenominator>
        <TopLeftCorner>{corner[0]} {corner[1]}</TopLeftCorner>
        <TileWidth>256</TileWidth><TileHeight>256</TileHeight>
        <MatrixWidth>{2**z}</MatrixWidth><MatrixHeight>{2**z}</MatrixHeight></TileMatrix>"""


def wmts_document(layer="", matrices=None, *, limits="", head="", system="EPSG:6.18:3:3857"):
    matrices = matrices or "".join(map(matrix, range(4)))
    return f"""<?xml version="1.0"?><Capabilities xmlns="http://www.opengis.net/wmts/1.0"
        xmlns:ows="http://www.opengis.net/ows/1.1" xmlns:xlink="http://www.w3.org/1999/xlink">
        {head}<Contents><Layer><ows:Identifier>photo</ows:Identifier>
        <Style><ows:Identifier>grey</ows:Identifier></Style>
        <Style isDefault="true"><ows:Identifier>true colour</ows:Identifier></Style>
        <Format>image/png</Format><Format>image/jpeg</Format>
        <TileMatrixSetLink><TileMatrixSet>web</TileMatrixSet>{limits}</TileMatrixSetLink>{layer}
        </Layer><TileMatrixSet><ows:Identifier>web</ows:Identifier>
        <ows:SupportedCRS>urn:ogc:def:crs:{system}</ows:SupportedCRS>{matrices}
        </TileMatrixSet></Contents></Capabilities>"""


def resource(template):
    return f'<ResourceURL format="image/jpeg" resourceType="tile" template="{template}"/>'


def serve(upstream, document=None, tile_of=lambda request: request.tile):
    """A request that names no tile gets the document. `upstream.answers` still applies."""

    def answer(request, connection):
        if (tile := tile_of(request)) is None:
            return Reply(200, document.encode())
        given = upstream.answers.get(tile, upstream.usual)
        return given(request._replace(tile=tile), connection) if callable(given) else given

    upstream.every = answer


def template(upstream):
    return {"url": upstream.url + "?key={key}"}


def tilejson(upstream):
    serve(upstream, json.dumps({"tiles": ["t/{z}/{x}/{y}.jpg"], "maxzoom": 3}))
    return {"url": upstream.base + "/tiles.json?key={key}"}


def wmts_restful(upstream):
    serve(upstream, wmts_document(resource(upstream.base + "/{TileMatrix}/{TileCol}/{TileRow}")))
    return {"url": upstream.base + "/1.0.0/WMTSCapabilities.xml?key={key}"}


def wmts_kvp(upstream):
    def tile_of(request):
        if (asked := query(request))["REQUEST"] == "GetTile":
            return int(asked["TILEMATRIX"][4:]), int(asked["TILECOL"]), int(asked["TILEROW"])
        return None

    serve(upstream, wmts_document("", "".join(matrix(z, f"web:{z}") for z in range(4))), tile_of)
    return {"url": upstream.base + "/wmts?key={key}", "layer": "photo"}


def wms(upstream):
    def tile_of(request):
        if "BBOX" not in query(request):
            return None
        box = [float(metres) for metres in query(request)["BBOX"].split(",")]
        z = round(2 * HALF_M / (box[2] - box[0])).bit_length() - 1
        tile = mercantile.tile(*mercantile.lnglat(box[0] + 1, box[3] - 1), z)
        is_exact = all(
            abs(a - b) < 1e-6 for a, b in zip(box, mercantile.xy_bounds(tile), strict=True)
        )
        return (tile.z, tile.x, tile.y) if is_exact else None

    document = "<WMS_Capabilities><Layer><Name>photo</Name></Layer></WMS_Capabilities>"
    serve(upstream, document, tile_of)
    return {"url": upstream.base + "/service?key={key}", "layer": "photo"}


def pmtiles(upstream):
    every = [Tile(z, x, y) for z in range(4) for x in range(2**z) for y in range(2**z)]
    content = {tile: upstream.tile(*tile) for tile in every}
    described = {"bounds": "-180,-85,180,85", "center": "0,0,0"}
    with tempfile.TemporaryDirectory() as folder:
        data = pmtiles_file(Path(folder, "a.pmtiles"), content, **described).read_bytes()

    def answer(request, connection):
        first, last = map(int, request.headers["Range"].removeprefix("bytes=").split("-"))
        part = data[first : last + 1]
        place = f"bytes {first}-{first + len(part) - 1}/{len(data)}"
        return Reply(206, part, {"Content-Range": place, "ETag": '"1"'})

    upstream.every = answer
    return {"url": upstream.base + "/a.pmtiles?key={key}"}


# Each makes `upstream` serve its own tiles, to zoom 3 at least, and returns the settings for that.
KINDS = [template, tilejson, wmts_restful, wmts_kvp, wms, pmtiles]
