"""Documents and addresses as real servers and their users write them."""

import json

import mercantile
import pytest

from satcached.base.errors import BadTile, CredentialsRefused, Unreachable
from satcached.geo.tile import Tile
from satcached.media.tile_data import Absent
from tests.support.node import run_command, toml
from tests.support.services import matrix, query, resource, serve, wmts_document
from tests.support.sources import TILE, fetch, source_fixture  # noqa: F401
from tests.support.upstream import Reply

CAPABILITIES = "/wms?SERVICE=WMS&REQUEST=GetCapabilities"


def wms_document(layers, formats=""):
    return f"""<WMS_Capabilities><Capability><Request><GetMap><Format>image/jpeg</Format>{formats}
        </GetMap></Request><Layer><CRS>EPSG:3857</CRS>{layers}</Layer></Capability>
        </WMS_Capabilities>"""


def serve_wms(upstream, document):
    serve(upstream, document, lambda request: TILE if "BBOX" in query(request) else None)


def layer(name, more=""):
    return f"<Layer><Name>{name}</Name>{more}</Layer>"


def scales(least=None, most=None):
    given = {"MinScaleDenominator": least, "MaxScaleDenominator": most}
    return "".join(f"<{tag}>{n}</{tag}>" for tag, n in given.items() if n is not None)


@pytest.mark.parametrize(
    "errors",
    [
        "EXCEPTIONS=application/vnd.ogc.se_inimage",
        "exceptions=application%2Fvnd.ogc.se_blank",
        "Exceptions=INIMAGE",
        "EXCEPTIONS=XML&exceptions=BLANK",
    ],
)
@pytest.mark.parametrize("rest", ["REQUEST=GetMap", "BBOX={bbox}", "REQUEST=GetCapabilities"])
async def test_errors_are_never_asked_for_as_pictures(source, upstream, errors, rest):
    serve_wms(upstream, wms_document(layer("a")))
    made = source(f"{upstream.base}/wms?{errors}&LAYERS=a&{rest}")
    await fetch(made)
    assert "exceptions" not in upstream.requests[-1].path.lower()
    assert "GetCapabilities" in rest or "exceptions" not in upstream.requests[0].path.lower()
    assert made.origin == source(f"{upstream.base}/wms?LAYERS=a&{rest}").origin


@pytest.mark.parametrize("wanted", [None, "a"])
async def test_a_wms_layer_is_asked_for_by_its_name(source, upstream, wanted):
    first = "<Layer><Identifier>a</Identifier></Layer>"
    serve_wms(upstream, wms_document(first + layer("a", "<Identifier>urn:1</Identifier>")))
    await fetch(source(upstream.base + CAPABILITIES, layer=wanted))
    assert query(upstream.requests[-1])["LAYERS"] == "a"


GEOSERVER = "<Format>application/openlayers</Format>"


@pytest.mark.parametrize(
    ("layers", "formats", "asked", "zooms"),
    [
        (layer("a", scales(25000, 300000)), "", "a", (11, 14)),
        (layer("a", scales(25000, 300000)), "", "a&WIDTH=512&HEIGHT=512", (10, 13)),
        (scales(25000, 9e6) + layer("a", scales(most=300000)), "", "a", (11, 14)),
        (layer("a", scales(25000, 300000)) + layer("b", scales(5e3, 3e4)), "", "a,b", (11, 16)),
        (
            layer("g", layer("a", scales(25e3, 3e5)) + layer("b", scales(5e3, 3e4))),
            "",
            "g",
            (11, 16),
        ),
        (layer("a", scales(25000, 0)), "", "a", (0, 14)),
        (layer("a", scales(25000, "many")), "", "a", (0, 14)),
        (layer("a", '<ScaleHint min="10" max="120"/>'), "", "a", (11, 14)),
        (layer("a", '<ScaleHint min="25000.0" max="300000.0"/>'), "", "a", (11, 14)),
        (layer("a", '<ScaleHint min="500.0" max="300000.0"/>'), GEOSERVER, "a", (11, 20)),
        (
            layer("a", '<ScaleHint min="9.899494936611665" max="Infinity"/>'),
            GEOSERVER,
            "a",
            (0, 14),
        ),
    ],
    ids=range(11),
)
async def test_a_scale_range_gives_the_zooms(source, upstream, layers, formats, asked, zooms):
    serve_wms(upstream, wms_document(layers, formats))
    made = source(f"{upstream.base}{CAPABILITIES}&LAYERS={asked}")
    assert await fetch(made, Tile(zooms[1] + 1, 0, 0)) == Absent()
    assert (made.extent[:2], len(upstream.requests)) == (zooms, 1)


PLAIN = ["/wms?LAYERS=a", "/wms?REQUEST=GetMap&LAYERS=a&SRS=EPSG:4326&BBOX=1,2,3,4"]


def requests_to(upstream):
    return [query(request)["REQUEST"] for request in upstream.requests]


@pytest.mark.parametrize("address", PLAIN)
async def test_a_plain_address_reads_the_range_once(start, source, upstream, address):
    serve_wms(upstream, wms_document(layer("a", scales(25000, 300000))))
    url = upstream.base + address
    node = await start(upstream={"url": url})
    assert [(await node.tile(z, 0, 0)).status for z in (10, 11)] == [404, 200]
    await node.restart()
    assert [(await node.tile(z, 0, 0)).status for z in (14, 15)] == [200, 404]
    assert requests_to(upstream) == ["GetCapabilities", "GetMap", "GetMap"]
    # With both zooms set, it is a template as before, and the server's range does not count.
    own = source(url, min_zoom=0, max_zoom=20)
    assert own.origin == source(url).origin
    assert await fetch(own) != Absent()


@pytest.mark.parametrize(
    ("answer", "is_remembered"),
    [
        (Reply(404), True),
        (Reply(200, b"<html>Hello</html>"), True),
        (Reply(200, wms_document(layer("a", scales(1, 9)) + " " * 10**6).encode()), True),
        (Reply(503), False),
    ],
    ids=range(4),
)
async def test_a_wms_with_no_capabilities_still_works(source, upstream, answer, is_remembered):
    tile = Reply(200, upstream.tile(*TILE))
    upstream.every = lambda request, _: tile if "BBOX" in query(request) else answer
    made = source(upstream.base + PLAIN[0])
    for _ in range(3):
        assert (await fetch(made)).data == upstream.tile(*TILE)
    assert requests_to(upstream).count("GetCapabilities") == 2
    assert bool(made.description) == is_remembered


async def test_a_login_page_does_not_hide_the_range(source, upstream):
    upstream.every = Reply(200, b"<html>Log in</html>")
    made = source(upstream.base + PLAIN[0])
    with pytest.raises(BadTile):
        await fetch(made)
    serve_wms(upstream, wms_document(layer("a", scales(25000, 300000))))
    assert (await fetch(made), made.extent[:2]) == (Absent(), (11, 14))


async def test_doctor_looks_up_the_range_for_a_plain_wms_address(upstream, tmp_path):
    serve_wms(upstream, wms_document(layer("a", scales(25000, 300000))))
    wide, narrow = {"min_zoom": 0, "max_zoom": 20}, {"min_zoom": 11, "max_zoom": 13}
    for limits, result in (({}, "ok"), (wide, "warning"), (narrow, "ok")):
        table = {"url": upstream.base + "/wms", "layer": "a"} | limits
        (tmp_path / "a.toml").write_text(toml({"upstream": table}))
        ended = await run_command("doctor", "--config", tmp_path / "a.toml", "--json")
        found = json.loads(ended.stdout)["layers"][0]["checks"][-1]
        assert (found["check"], found["result"]) == ("scale range", result)
        assert found["config"] == ("min_zoom = 11\nmax_zoom = 14" if limits is wide else None)


async def test_capabilities_that_an_older_release_saved_are_read_again(source, upstream):
    serve_wms(upstream, wms_document(layer("a")))
    first, second = (source(upstream.base + CAPABILITIES) for _ in range(2))
    await fetch(first)
    saved = json.loads(first.description)
    del saved["revision"]
    second.restore(json.dumps(saved))
    serve_wms(upstream, wms_document(layer("a", scales(most=300000))))
    assert await fetch(second) == Absent()


def limited_wmts(limits, has_bounds=True):
    """Its bounds are the columns 20 to 27 and the rows 10 to 17 of zoom 6."""
    west, north = mercantile.ul(20.1, 10.1, 6)
    east, south = mercantile.ul(27.9, 17.9, 6)
    box = f"""<ows:WGS84BoundingBox><ows:LowerCorner>{west} {south}</ows:LowerCorner>
        <ows:UpperCorner>{east} {north}</ows:UpperCorner></ows:WGS84BoundingBox>"""
    stated = "".join(
        f"""<TileMatrixLimits><TileMatrix>{z}</TileMatrix><MinTileCol>{x0}</MinTileCol>
        <MaxTileCol>{x1}</MaxTileCol><MinTileRow>{y0}</MinTileRow><MaxTileRow>{y1}</MaxTileRow>
        </TileMatrixLimits>"""
        for z, (x0, x1, y0, y1) in limits.items()
    )
    return wmts_document(
        box * has_bounds + resource("/{TileMatrix}/{TileCol}/{TileRow}"),
        matrix(0) + matrix(6),
        limits=f"<TileMatrixSetLimits>{stated}</TileMatrixSetLimits>",
    )


@pytest.mark.parametrize(
    ("document", "corners"),
    [
        (limited_wmts({6: (20, 27, 11, 18)}), 2),  # rows from 1
        (limited_wmts({6: (20, 27, 46, 53)}), 2),  # from the south
        (limited_wmts({6: (10, 17, 20, 27)}), 2),  # swapped
        (limited_wmts({0: (0, 0, 1, 1), 6: (20, 27, 11, 18)}, has_bounds=False), 2),
        (limited_wmts({6: (20, 22, 10, 12)}), 1),  # finer in one part
    ],
    ids=range(5),
)
async def test_wmts_limits_hide_no_tile_of_the_bounds(source, upstream, document, corners):
    serve(upstream, document)
    made = source(upstream.base + "/caps.xml")
    for tile in (tiles := [Tile(6, 20, 10), Tile(6, 27, 17)]):
        await fetch(made, tile)
    assert upstream.asked[1:] == tiles[:corners]


@pytest.mark.parametrize(
    ("given", "own", "sent"),
    [
        ("api_key={key}&f=json", "", "?api_key=s3cret"),
        ("u={key}", "?v=2", "?v=2&u=s3cret"),
        ("tk=s3cret", "?tk=", "?tk=s3cret"),
        ("key={key}", "?k=s3cret", "?k=s3cret"),
        ("se=9&sig=s3cret", "", "?se=9&sig=s3cret"),
        ("key={key}", "?Signature=theirs", "?Signature=theirs"),
    ],
)
async def test_the_documents_key_goes_with_its_tiles(source, upstream, tmp_path, given, own, sent):
    (tmp_path / "key").write_text("s3cret")
    settings = {"key_file": tmp_path / "key"} if "{key}" in given else {}
    serve(upstream, json.dumps({"tiles": ["/{z}/{x}/{y}" + own]}))
    first, second = (source(f"{upstream.base}/t.json?{given}", **settings) for _ in range(2))
    await fetch(first)
    second.restore(first.description)
    await fetch(second)
    assert [r.path for r in upstream.requests if r.tile] == ["/3/5/2" + sent] * 2
    assert "s3cret" not in first.description


async def test_the_key_goes_to_no_other_origin(source, upstream, make_upstream):
    other, url = make_upstream(), upstream.base + "/t.json?key=s3cret"
    serve(upstream, json.dumps({"tiles": ["/{z}/{x}/{y}"]}))
    upstream.answers[TILE] = Reply(302, headers={"Location": other.base + "/3/5/2"})
    await fetch(source(url))
    serve(other, json.dumps({"tiles": ["/{z}/{x}/{y}"]}))
    upstream.every = Reply(302, headers={"Location": other.base + "/t.json"})
    other.answers[TILE] = Reply(401)
    with pytest.raises(CredentialsRefused, match="adds no key"):
        await fetch(source(url))
    assert ["s3cret" in f"{r.path}{r.headers}" for r in other.requests] == [False] * 3


@pytest.mark.parametrize(
    ("document", "message"),
    [
        ("\n\n<WMS_Capabilities>\n<Title>a & b</Title>", r"line 4, column 11: broken XML.*bare &"),
        ("  <Capabilities><a></b>", r"line 1, column 22: broken XML \(mismatched tag"),
        ("<Capabilities><Contents>", "cut off"),
        ("<!DOCTYPE html><html><br></html>", "a web page"),
        ('<?xml version="1.0" encoding="GBK"?><Capabilities/>', "encoding"),
        ("Hello", "not TileJSON"),
        (wms_document(layer("a", scales(40000, 50000))), "holds no zoom"),
    ],
    ids=range(7),
)
async def test_a_documents_fault_is_named(source, upstream, document, message):
    serve(upstream, document)
    with pytest.raises(Unreachable, match=message):
        await fetch(source(upstream.base + "/caps.xml"))
