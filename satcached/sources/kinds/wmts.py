"""Reads one layer from the capabilities of a WMTS."""

import math
from urllib.parse import quote, unquote_plus
from xml.etree.ElementTree import Element

from msgspec.structs import replace

from satcached.config.settings import UpstreamConfig
from satcached.geo.tile import EQUATOR_M, MAX_ZOOM, Box, LonLat, tile_at
from satcached.http import urls
from satcached.sources.kinds import capabilities, placeholders, wms
from satcached.sources.kinds.capabilities import listed, name_of, numbers, text, texts
from satcached.sources.kinds.description import PIXEL_M, Description, Matrix, Unusable, extent_of

ZOOM_TOLERANCE = 0.002  # documents round their scales
CORNER_TOLERANCE_M = 1.0  # and the corner of the world


def read(root: Element, url: str, wanted: str | None, config: UpstreamConfig) -> Description:
    """Parameters of `url` may choose the style, the format, the matrix set and any dimension."""
    asked = {name: unquote_plus(value) for name, value in urls.parameters(url).items()}
    layer = capabilities.choose_layer(root, wanted)
    matrix_set, matrices = _choose_matrix_set(root, layer, asked.get("tilematrixset"))
    styles = sorted(layer.findall("Style"), key=lambda s: s.get("isDefault") not in ("true", "1"))
    resources = [r for r in layer.findall("ResourceURL") if r.get("resourceType") == "tile"]
    offered = [resource.get("format", "") for resource in resources] or texts(layer, "Format")
    kind = asked.get("format") or capabilities.choose_format(offered, config)
    values = {
        "Layer": name_of(layer),
        "Style": asked.get("style") or (name_of(styles[0]) if styles else "default"),
        "Format": kind,
        "TileMatrixSet": matrix_set,
    }
    for dimension in layer.findall("Dimension"):
        default = text(dimension, "Default") or text(dimension, "Value")
        values[name_of(dimension)] = asked.get(name_of(dimension).lower(), default)
    values = {quote(name): quote(value, safe=":,/") for name, value in values.items()}
    templates = [
        _filled(r.get("template", ""), values) for r in resources if r.get("format") == kind
    ]
    corners = [text(layer, f"WGS84BoundingBox/{side}Corner") for side in ("Lower", "Upper")]
    extent = extent_of(min(matrices), max(matrices), numbers(" ".join(corners).split()))
    if box := extent.bounds:
        matrices = {z: _agreeing_with(box, z, matrix) for z, matrix in matrices.items()}
    return Description(tuple(templates or [_kvp(root, url, values)]), extent, None, matrices)


def _agreeing_with(box: Box, z: int, matrix: Matrix) -> Matrix:
    """Widens limits that contradict the layer's bounds, since they would hide tiles.

    Servers have counted them from 1 or from the south, and swapped rows and columns. Limits that
    lie well inside the bounds are believed: a layer may be finer in one part.
    """
    first, last = tile_at(LonLat(box.west, box.north), z), tile_at(LonLat(box.east, box.south), z)
    west, east = (first.x, last.x) if box.west < box.east else (0, (1 << z) - 1)
    left, top = matrix.corner
    axes = [(matrix.columns, west - left, east - left), (matrix.rows, first.y - top, last.y - top)]
    margins = [margin for (low, high), start, end in axes for margin in (low - start, end - high)]
    if min(margins) >= 0 and max(margins) > 1:
        return matrix
    columns, rows = (
        (max(0, min(low, start)), min(max(high, end), size - 1))
        for ((low, high), start, end), size in zip(axes, matrix.size, strict=True)
    )
    return replace(matrix, columns=columns, rows=rows)


def _filled(template: str, values: dict[str, str]) -> str:
    by_name = {name.lower(): value for name, value in values.items()}
    return placeholders.PLACEHOLDER.sub(lambda m: by_name.get(m[1].lower(), m[0]), template)


def _kvp(root: Element, url: str, values: dict[str, str]) -> str:
    for get in root.iterfind("OperationsMetadata/Operation[@name='GetTile']/DCP/HTTP/Get"):
        if "KVP" in (texts(get, "Constraint/AllowedValues/Value") or ["KVP"]):
            url = get.get("href", url)
            break
    request = {"SERVICE": "WMTS", "REQUEST": "GetTile", "VERSION": "1.0.0"}
    request |= {name.upper(): value for name, value in values.items()}
    return urls.with_parameters(url, **request, TILEMATRIX="{z}", TILEROW="{y}", TILECOL="{x}")


def _choose_matrix_set(
    root: Element, layer: Element, wanted: str | None
) -> tuple[str, dict[int, Matrix]]:
    """Of those on our grid: the one with the smallest tiles, and then with the most zooms."""
    sets = {name_of(each): each for each in root.iterfind("Contents/TileMatrixSet")}
    links = {text(link, "TileMatrixSet"): link for link in layer.findall("TileMatrixSetLink")}
    usable = []
    for name, link in links.items():
        if name not in sets or wanted not in (None, name):
            continue
        if wms.is_mercator(text(sets[name], "SupportedCRS")) and (
            found := _zooms(sets[name], link)
        ):
            is_large = text(sets[name], "TileMatrix/TileWidth") != "256"
            usable.append(((is_large, -len(found)), name, found))
    if not usable:
        raise Unusable(
            f"has no {'such ' if wanted else ''}matrix set on the Web Mercator grid for that layer;"
            f" it has {listed([*links]) or 'none'}"
        )
    return min(usable, key=lambda each: each[0])[1:]


def _zooms(matrix_set: Element, link: Element) -> dict[int, Matrix]:
    stated = link.findall("TileMatrixSetLimits/TileMatrixLimits")
    limits = {text(each, "TileMatrix"): each for each in stated}
    elements = {name_of(element): element for element in matrix_set.findall("TileMatrix")}
    if not limits.keys() & elements.keys():
        limits = {}
    # Old GeoServers count rows from 1. It shows where a limit is past its matrix, as at zoom 0.
    is_from_one = any(
        text(limits[name], "MaxTileRow") == text(elements[name], "MatrixHeight")
        for name in limits.keys() & elements.keys()
    )
    found = {}
    for name, element in elements.items():
        if name in limits or not limits:
            try:
                z, matrix = _matrix(element, limits.get(name), is_from_one)
            except (ValueError, ArithmeticError):
                continue
            found[z] = matrix
    return found


def _matrix(element: Element, limits: Element | None, is_from_one: bool) -> tuple[int, Matrix]:
    """Its zoom comes from its scale, never its name. Raises ValueError if it is off our grid."""
    pixels = int(text(element, "TileWidth"))
    exact = math.log2(EQUATOR_M / (float(text(element, "ScaleDenominator")) * PIXEL_M * pixels))
    z = round(exact)
    is_square = pixels == int(text(element, "TileHeight"))
    if abs(exact - z) > ZOOM_TOLERANCE or not 0 <= z <= MAX_ZOOM or not is_square:
        raise ValueError("not one of our zooms")
    left, top = map(float, text(element, "TopLeftCorner").split())
    corner = _tiles(left + EQUATOR_M / 2, z, pixels), _tiles(EQUATOR_M / 2 - top, z, pixels)
    size = int(text(element, "MatrixWidth")), int(text(element, "MatrixHeight"))
    columns, rows = _range(size[0], limits, "Col"), _range(size[1], limits, "Row", is_from_one)
    return z, Matrix(quote(name_of(element), safe=":"), corner, columns, rows, size)


def _tiles(metres: float, z: int, pixels: int) -> int:
    if abs(metres) <= CORNER_TOLERANCE_M:
        return 0
    tiles = metres / EQUATOR_M * (1 << z)
    if abs(tiles - round(tiles)) * pixels > 1:
        raise ValueError("not at the corner of one of our tiles")
    return round(tiles)


def _range(
    size: int, limits: Element | None, axis: str, is_from_one: bool = False
) -> tuple[int, int]:
    stated = [] if limits is None else [text(limits, f"{end}Tile{axis}") for end in ("Min", "Max")]
    first, last = map(int, numbers(stated) or (0, size - 1))
    if first > last:
        return 0, size - 1
    if is_from_one or last >= size:
        first, last = first - 1, min(last, size - 1)
    return max(first, 0), last
