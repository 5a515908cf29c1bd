import json

import pytest

from satcached.base.errors import Unreachable
from satcached.config.settings import UpstreamConfig
from satcached.geo.extent import Extent
from satcached.geo.tile import Box, Tile
from satcached.media.tile_data import Absent
from satcached.sources.kinds import described
from satcached.sources.kinds.description import extent_of
from tests.support.services import HALF_M, matrix, query, resource, serve, wmts_document
from tests.support.sources import TILE, fetch, source_fixture  # noqa: F401
from tests.support.upstream import Reply


def tilejson(*tiles, **more):
    return json.dumps({"tilejson": "2.2.0", "tiles": tiles} | more)


async def test_tilejson_after_a_redirect(source, upstream, make_upstream):
    fields = {"scheme": "tms", "minzoom": "2", "maxzoom": 9.0, "bounds": [170, 1, 190, 2]}
    serve(upstream, "\ufeff" + tilejson("../{z}/{x}/{y}", attribution="© A", **fields))
    mover = make_upstream()
    mover.every = Reply(301, headers={"Location": upstream.base + "/a/b/c.json"})
    made = source(mover.base + "/roads")
    await fetch(made)
    assert upstream.requests[-1].path == "/a/3/5/5"
    assert (made.extent, made.attribution) == (Extent(2, 9, Box(170, 1, -170, 2)), "© A")


@pytest.mark.parametrize(
    "bounds", [[0, 0, 0, 0], [1, 2], [-2e7, -2e7, 2e7, 2e7], [-180, -90, 180, 90]]
)
def test_bounds_that_say_nothing_hide_no_tile(bounds):
    assert extent_of(0, 5, bounds) == Extent(0, 5)


async def test_keys_are_passed_on_but_not_saved(source, upstream):
    serve(upstream, tilejson("/path-secret/{z}/{x}/{y}?k=old%2Bkey&id=unnamed-secret"))
    url = upstream.base.replace("//", "//me:pw@") + "/path-secret/t.json?id=unnamed-secret&key="
    first, second = source(url + "old%2bkey"), source(url + "new")
    await fetch(first)
    assert not any(word in first.description for word in ("secret", "old", "pw"))
    second.restore(first.description)
    await fetch(second)
    assert [request.path for request in upstream.requests[1:]] == [
        f"/path-secret/3/5/2?k={key}&id=unnamed-secret" for key in ("old%2Bkey", "new")
    ]
    assert all("Authorization" in request.headers for request in upstream.requests)


async def test_a_token_that_the_server_issued_is_asked_for_again(source, upstream):
    serve(upstream, tilejson("/{z}/{x}/{y}?token=issued", maxzoom=7))
    first, second = source(upstream.base + "/t.json"), source(upstream.base + "/t.json")
    await fetch(first)
    second.restore(first.description)
    assert "issued" not in first.description and second.extent.max_zoom == 7
    await fetch(second)
    assert upstream.asked == [None, TILE] * 2


async def test_no_credentials_go_to_another_origin(source, upstream, make_upstream, tmp_path):
    other, key_file = make_upstream(), tmp_path / "key"
    key_file.write_text("s3cret")
    settings = {"key_file": key_file, "token_file": key_file, "headers": {"X-Key": "{key}"}}
    serve(upstream, tilejson(other.url))
    await fetch(source(upstream.base + "/t.json", **settings))
    serve(upstream, tilejson(other.url + "?k={key}"))
    with pytest.raises(Unreachable, match="asks for a key"):
        await fetch(source(upstream.base + "/t.json", **settings))
    assert ["s3cret" in f"{r.path}{r.headers}" for r in other.requests] == [False]


async def test_tiles_that_have_moved_are_found_without_a_loop(upstream):
    now = [0]
    made = described.DescribedSource(upstream.base + "/t.json", UpstreamConfig(), lambda: now[0])
    serve(upstream, tilejson("/old/{z}/{x}/{y}"))
    await fetch(made)
    serve(upstream, tilejson("/new/{z}/{x}/{y}"))
    upstream.answers[TILE] = lambda r, _: Reply(404) if "old" in r.path else upstream.usual(r)
    assert [await fetch(made) for _ in range(20)] == [Absent()] * 20
    now[0] = described.LEAST_WAIT_S
    assert (await fetch(made)).data == upstream.tile(*TILE)
    assert upstream.asked.count(None) == 2
    await made.close()


async def test_wmts_names_offsets_limits_and_dimensions(source, upstream):
    time = "<Dimension><ows:Identifier>Time</ows:Identifier><Default>2024</Default></Dimension>"
    path = "/{style}/{Time}/{TileMatrixSet}/{TileMatrix}/{TileCol}/{TileRow}"
    limits = """<TileMatrixSetLimits><TileMatrixLimits><TileMatrix>01</TileMatrix>
        <MinTileRow>0</MinTileRow><MaxTileRow>0</MaxTileRow><MinTileCol>1</MinTileCol>
        <MaxTileCol>2</MaxTileCol></TileMatrixLimits></TileMatrixSetLimits>"""
    matrices = matrix(2, "00") + matrix(3, "01", (0, HALF_M / 2))
    serve(upstream, wmts_document(time + resource(path), matrices, limits=limits))
    first, made = (source(upstream.base + "/caps.xml") for _ in range(2))
    await first.describe(lambda size: None)
    made.restore(first.description)
    for outside in (Tile(3, 4, 2), Tile(3, 5, 3), Tile(2, 1, 1)):
        assert await fetch(made, outside) == Absent()
    await fetch(made)
    assert [r.path for r in upstream.requests[1:]] == ["/true%20colour/2024/web/01/1/0"]
    assert made.extent == Extent(3, 3)
    await fetch(source(upstream.base + "/caps.xml?time=1999"))
    assert "/1999/" in upstream.requests[-1].path


async def test_wmts_kvp_goes_where_the_document_says(source, upstream, make_upstream):
    other = make_upstream()
    head = f"""<ows:OperationsMetadata><ows:Operation name="GetTile"><ows:DCP><ows:HTTP>
        <ows:Get xlink:href="{other.base}/t?a=1&amp;"/></ows:HTTP></ows:DCP></ows:Operation>
        </ows:OperationsMetadata>"""
    serve(upstream, wmts_document(head=head))
    await fetch(source(upstream.base + "/wmts"))
    expected = {"a": "1", "STYLE": "true colour", "FORMAT": "image/jpeg", "TILEROW": "2"}
    assert expected.items() <= query(other.requests[0]).items()


TWO = wmts_document("</Layer><Layer><ows:Identifier>chart</ows:Identifier>")


@pytest.mark.parametrize(
    ("document", "layer", "message"),
    [
        (TWO, None, "set upstream.layer to one of photo, chart"),
        (TWO, "foto", "did you mean photo"),
        (wmts_document(system="EPSG::28992"), None, "Web Mercator grid for that layer; it has web"),
        (wmts_document("", matrix(3, scale=591657527.59)), None, "Web Mercator grid"),
        (wmts_document("", matrix(3, corner=(-2e7, 2e7))), None, "Web Mercator grid"),
        (tilejson("file:///{z}/{x}/{y}"), None, "not an HTTP address"),
        ('{"sources": {}, "layers": []}', None, "map style"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><Capabilities>&b;</Capabilities>', None, "not TileJSON"),
        ("<a>" * 100, None, "too deep"),
    ],
    ids=range(9),
)
async def test_an_unusable_document_is_explained(source, upstream, document, layer, message):
    serve(upstream, document)
    made = source(upstream.base + "/caps.xml", layer=layer)
    for _ in range(3):
        with pytest.raises(Unreachable, match=message):
            await fetch(made)
    assert len(upstream.requests) == 1
