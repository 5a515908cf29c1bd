import contextlib
import io
import json
import zipfile

import pytest
import shapely

from satcached.base.errors import Invalid
from satcached.shapes.reading import read_shapes
from tests.support.mutation import mutants

A, B, C = [13.5, 45.25], [13.75, 45.5], [-13.25, 45.75]
ROUTE = [{"type": "LineString", "coordinates": [A, B, C]}]


def shapes(source, **options):
    data = source if isinstance(source, bytes) else source.encode()
    found = read_shapes(data, 100_000, buffer_m=500_000, **options).geometry["geometries"]
    found = list(map(without_bends, found))
    return [shape for at, shape in enumerate(found) if not is_great_circle(shape, found[:at])]


def is_great_circle(shape, earlier):
    lines = [other["coordinates"] for other in earlier if other["type"] == "LineString"]
    return any(all(p in line for p in shape["coordinates"]) for line in lines)


def without_bends(shape):
    """A line's own positions, which are all round numbers here."""
    if shape["type"] != "LineString":
        return shape
    return shape | {"coordinates": [p for p in shape["coordinates"] if round(p[1], 2) == p[1]]}


def item(command, lon, lat, frame=3):
    return {"command": command, "frame": frame, "params": [0, 0, 0, None, lat, lon, 50]}


def plan(*items, **rest):
    return json.dumps({"fileType": "Plan", "mission": {"items": items}} | rest, indent=1)


def wpl(*rows):
    lines = (
        f"0\t0\t3\t{command}\t{p}\t0\t0\t0\t{lat}\t{lon}\t9\t1\n" for command, p, lon, lat in rows
    )
    return "QGC WPL 110\n" + "".join(lines)


def kmz(text):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(zipfile.ZipInfo("files/DOC.KML"), text, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


def gpx_points(tag, *points):
    return "".join(f'<{tag} lat="{lat}" lon="{lon}"><ele>1</ele></{tag}>\n' for lon, lat in points)


KML = """<?xml version="1.0" encoding="UTF-8"?>\n<kml xmlns="http://www.opengis.net/kml/2.2">
<Placemark><name>Café</name><LineString><coordinates>13.5,45.25,0
 13.75, 45.5 -13.25,45.75</coordinates></LineString></Placemark></kml>"""
ROUTES = {
    "geojson": json.dumps({"type": "Feature", "geometry": ROUTE[0], "properties": {}}, indent=1),
    "gpx": f"<gpx><rte><name>Café</name>{gpx_points('rtept', A, B, C)}</rte></gpx>",
    "kml": KML,
    "kml-track": "<kml><gx:Track><gx:coord>13.5 45.25 1</gx:coord><gx:coord>13.75 45.5 1</gx:coord>"
    "<gx:coord>-13.25 45.75 1</gx:coord></gx:Track></kml>",
    "plan": plan(item(22, 0, 0), item(16, *A), item(2000, 1, 1, 2), item(16, *B), item(21, *C)),
    "wpl": wpl((16, 0, *A), (22, 0, 0, 0), (16, 0, *B), (201, 0, 7, 7), (16, 0, *C)),
    "csv": "name,Longitude,Latitude\nCafé,13.5,45.25\n,13.75,45.5\n\nc,-13.25,45.75\n",
    "csv-excel": "Survey; day 2\nLat (°);Lon (°)\n45,25;13,5\n45,5;13,75\n45,75;-13,25\n;\n",
    "csv-quoted": 'lat,lng\n"45,25","13,5"\n"45,5","13,75"\n"45,75","\N{MINUS SIGN}13,25"',
    "csv-dms": "lat\tlon\ndeg\tdeg\n45°15'N\t13°30'00\"E\nN45.5\t13.75°\n45°45'\t13.25 W",
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
@pytest.mark.parametrize("kind", ROUTES)
def test_every_kind_gives_the_same_route_however_it_is_saved(kind, encoding):
    assert shapes(ROUTES[kind].replace("\n", "\r\n").encode(encoding)) == ROUTE


def test_a_code_page_and_a_kmz():
    assert shapes(ROUTES["csv"].encode("cp1252")) == shapes(kmz(KML)) == ROUTE


def test_separate_shapes_stay_separate():
    segments = "".join(f"<trkseg>{gpx_points('trkpt', *p)}</trkseg>" for p in ((A, B), (C, A)))
    found = shapes(f"<gpx>{gpx_points('wpt', A, C)}<trk>{segments}</trk></gpx>")
    assert [shape["coordinates"] for shape in found] == [A, C, [A, B], [C, A]]
    table = "track,lat,lon\n1,1,1\n1,2,2\n2,5,5\n2,6,6"
    assert [shape["coordinates"] for shape in shapes(table)] == [[[1, 1], [2, 2]], [[5, 5], [6, 6]]]
    assert [shape["type"] for shape in shapes(table, rows="points")] == ["Point"] * 4


def test_a_kml_polygon_keeps_its_hole():
    def ring(side, corners):
        inside = f"<LinearRing><coordinates>{corners}</coordinates></LinearRing>"
        return f"<{side}BoundaryIs>{inside}</{side}BoundaryIs>"

    rings = ring("outer", "0,0 4,0 4,4 0,4 0,0") + ring("inner", "1,1 2,1 2,2 1,2")
    (polygon,) = shapes(f"<kml><Polygon>{rings}</Polygon></kml>")
    assert shapely.geometry.shape(polygon).area == 15


def test_a_plan_has_its_surveys_and_fences():
    survey = {
        "complexItemType": "survey",
        "polygon": [[1, 1], [1, 2], [2, 2]],
        "TransectStyleComplexItem": {"Items": [item(16, *B), item(206, 0, 0, 2), item(16, *C)]},
    }
    fence = {"circles": [{"circle": {"center": [60, 10], "radius": 1000}}], "polygons": []}
    area, route, circle = shapes(plan(item(16, *A), survey, geoFence=fence))
    assert (area["coordinates"], [route]) == ([[[1, 1], [2, 1], [2, 2], [1, 1]]], ROUTE)
    bounds = shapely.geometry.shape(circle).bounds
    assert bounds == pytest.approx((9.982, 59.991, 10.018, 60.009), abs=1e-4)


def test_wpl_fences_are_split_by_their_corner_counts():
    corners = [(5001, 3, x + offset, y) for offset in (0, 9) for x, y in ((1, 1), (2, 1), (2, 2))]
    assert [shapely.geometry.shape(s).area for s in shapes(wpl(*corners))] == [0.5, 0.5]


def test_with_no_header_only_an_unmistakable_order_is_taken():
    line = [{"type": "LineString", "coordinates": [[-112.1, 36], [-112.2, 36.1]]}]
    assert shapes("36 -112.1\n36.1 -112.2") == shapes("-112,1;36\n-112,2;36,1") == line


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("", "empty"),
        ("45.2,13.5\n45.3,13.6", "lat,lon"),
        ("lat,lon\n45,25,13,5", "line 2 has more columns"),
        ("lat,lon\n45,13\n46,", "line 3"),
        ("lat,lon\n45 E,13", "N or S"),
        ("x,y\n1500000,5600000", "WGS84"),
        ("<gpx><rte>", "broken XML"),
        ("<html></html>", "neither GPX nor KML"),
        ('<!DOCTYPE g [<!ENTITY a "b">]><gpx>&a;</gpx>', "entities"),
        ("<kml>" + "<a>" * 100, "deep"),
        (wpl((20, 0, 0, 0)), "no positions"),
        (wpl((5001, 4, 1, 1)), "lacks some of its corners"),
        (plan(item(16, 5, 5, frame=1)), "frame 1"),
        (plan({"complexItemType": "novel"}), "novel"),
        (kmz(" " * 200_000), "unpacks to over"),
        (kmz(KML)[:-30], "damaged"),
        (b"\x89PNG\0\0\0", "not text"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_refusal_names_the_cause(source, cause):
    with pytest.raises(Invalid, match=cause):
        shapes(source)


@pytest.mark.parametrize("kind", [*ROUTES, "kmz"])
def test_fuzzed_files_are_read_or_refused(kind):
    for data in mutants(kmz(KML) if kind == "kmz" else ROUTES[kind].encode()):
        with contextlib.suppress(Invalid):
            assert shapes(data)
