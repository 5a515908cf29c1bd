"""WKT, shapefiles, GeoPackages and projections, against what GDAL writes."""

import contextlib
import math
import shutil
import sqlite3
import subprocess

import pytest
import shapely

from satcached.base.errors import Invalid
from satcached.shapes.gis import geopackage, projections, shapefile, wkt
from tests.support.mutation import mutants
from tests.support.recorded_shapes import RecordedShapes

needs_gdal = pytest.mark.skipif(not shutil.which("ogr2ogr"), reason="GDAL is not installed")

AREAS = (
    "MULTIPOLYGON (((-5.5 50.2,-5.3 50.2,-5.3 50.3,-5.5 50.3,-5.5 50.2),"
    "(-5.45 50.22,-5.4 50.22,-5.4 50.25,-5.45 50.22)),((-4 50,-3.99 50,-4 50.01,-4 50)))"
)
LINES = "MULTILINESTRING ((-5.48 50.2,-5.3 50.28),(-4 50,-3.9 50))"
POINTS = "MULTIPOINT ((-5.48 50.2),(-5.3 50.28))"
CURVE = "CURVEPOLYGON (COMPOUNDCURVE (CIRCULARSTRING (0 0,1 1,2 0),(2 0,0 0)))"
ALL = f"GEOMETRYCOLLECTION ({AREAS},{LINES},{POINTS},POINT (1 2))"


def sketch_of(reader, *source):
    collector = RecordedShapes()
    reader.read(*source, collector)
    return collector


def assert_holds(collector, text):
    found = [shapely.Polygon(rings[0], rings[1:]) for rings in collector.polygons]
    found += [*map(shapely.LineString, collector.lines), *map(shapely.Point, collector.points)]
    found, expected = shapely.GeometryCollection(found), shapely.from_wkt(text)
    assert found.hausdorff_distance(expected) < 2e-5
    assert (found.area, found.length) == pytest.approx((expected.area, expected.length), rel=1e-3)


def ogr2ogr(folder, name, text, *options):
    (folder / "in.csv").write_text(f'id,WKT\n1,"{text}"\n2,\n')
    command = ["ogr2ogr", "-s_srs", "EPSG:4326", "-t_srs", *options, name, "in.csv"]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    return (folder / name).read_bytes()


def assert_survives_fuzzing(reader, data, *rest):
    for mutant in mutants(data):
        with contextlib.suppress(Invalid):
            sketch_of(reader, mutant.decode("latin-1") if reader is wkt else mutant, *rest)


@pytest.mark.parametrize(
    ("text", "plain"),
    [
        (ALL, ALL),
        ("multipoint(-5.48 50.2, -5.3 50.28)", POINTS),
        ("POINT Z (-5.48 50.2 9)\nPOINT EMPTY;\nSRID=4326;POINTM(-5.3 5.028e1 7)", POINTS),
        ("SRID=3857;POINT ZM (-610030.81 6480984.56 1 2)", "POINT (-5.48 50.2)"),
        ("TIN (((0 0,1 0,0 1,0 0)))", "POLYGON ((0 0,1 0,0 1,0 0))"),
        ("POINT (354.52 50.2)", "POINT (-5.48 50.2)"),
    ],
)
def test_wkt(text, plain):
    assert wkt.recognises(text)
    assert_holds(sketch_of(wkt, text), plain)


@pytest.mark.parametrize("text", [CURVE, CURVE.replace("1 1", "1 -1")])
def test_an_arc_is_followed(text):
    ((ring,),) = sketch_of(wkt, text).polygons
    half = shapely.Polygon(ring)
    assert half.area == pytest.approx(math.pi / 2, rel=1e-3)
    assert half.contains(shapely.Point(1, -0.9 if "-1" in text else 0.9))


def test_a_wide_outline_keeps_to_its_own_plane():
    ((ring,),) = sketch_of(wkt, "POLYGON ((-130 20,60 20,60 30,-130 30,-130 20))").polygons
    assert max(abs(a[0] - b[0]) for a, b in zip(ring, ring[1:] + ring[:1], strict=True)) < 180


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("LINESTRING (1 1, 2 2,", "cut off"),
        ("POINT (1,5 2,5)", "broken"),
        ("POINT (1 1) and more", "broken"),
        ("GEOMETRYCOLLECTION (" * 99, "broken"),
        ("POINT (323014 5563812)", "projection"),
        ("SRID=27700;POINT (1 1)", "EPSG:27700"),
    ],
)
def test_bad_wkt(text, cause):
    with pytest.raises(Invalid, match=cause):
        sketch_of(wkt, text)


def test_fuzzed_wkt():
    assert not wkt.recognises("Point (name),lat,lon")
    assert_survives_fuzzing(wkt, f"{CURVE} {ALL}".encode())


@needs_gdal
@pytest.mark.parametrize(
    ("text", "options"),
    [(AREAS, "EPSG:3857"), (LINES, "EPSG:4326 -dim XYZM"), (POINTS, "EPSG:4258 -dim XYZ")],
)
def test_a_shapefile(tmp_path, text, options):
    shp = ogr2ogr(tmp_path, "a.shp", text, *options.split())
    prj = (tmp_path / "a.prj").read_text()
    assert_holds(sketch_of(shapefile, shp, prj), text)
    with pytest.raises(Invalid, match="cut off"):
        sketch_of(shapefile, shp[:-12], prj)
    if text is not AREAS:
        assert "no .prj" in sketch_of(shapefile, shp, None).warnings[0]
    assert_survives_fuzzing(shapefile, shp, prj)


@needs_gdal
def test_a_geopackage_with_layers_in_two_systems(tmp_path):
    ogr2ogr(tmp_path, "a.gpkg", ALL, "EPSG:3857", "-dim", "XYZM")
    data = ogr2ogr(tmp_path, "a.gpkg", "POINT (7 8)", "EPSG:4326", "-update", "-nln", 'o"dd')
    assert_holds(sketch_of(geopackage, data), ALL[:-1] + ",POINT (7 8))")
    assert_survives_fuzzing(geopackage, data)


@needs_gdal
def test_a_geopackage_of_curves_that_is_open_elsewhere_or_never_ends(tmp_path):
    ogr2ogr(tmp_path, "a.gpkg", CURVE, "EPSG:4326")
    path = tmp_path / "a.gpkg"
    with contextlib.closing(sqlite3.connect(path)) as db:
        db.execute("PRAGMA journal_mode = WAL")
    collector = sketch_of(geopackage, path.read_bytes())
    assert collector.polygons == sketch_of(wkt, CURVE).polygons
    assert "-wal" in collector.warnings[0]
    with contextlib.closing(sqlite3.connect(path)) as db:
        db.executescript(
            "CREATE VIEW v AS WITH RECURSIVE r(geom) AS (SELECT NULL UNION ALL SELECT NULL FROM r) "
            "SELECT * FROM r; UPDATE gpkg_geometry_columns SET table_name = 'v'"
        )
    with pytest.raises(Invalid):
        sketch_of(geopackage, path.read_bytes())


@needs_gdal
@pytest.mark.parametrize(
    ("code", "name"),
    [(32630, "UTM.[Zz]one.30N"), (3395, "World.Mercator"), (4230, "ED50|European")],
)
def test_another_system_is_refused_by_name(tmp_path, code, name):
    shp = ogr2ogr(tmp_path, "a.shp", POINTS, f"EPSG:{code}")
    with pytest.raises(Invalid, match=name):
        sketch_of(shapefile, shp, (tmp_path / "a.prj").read_text())
    with pytest.raises(Invalid, match=name):
        sketch_of(geopackage, ogr2ogr(tmp_path, "a.gpkg", POINTS, f"EPSG:{code}"))


def test_systems_by_name():
    for name in (
        "urn:ogc:def:crs:OGC:1.3:CRS84",
        "urn:ogc:def:crs:EPSG:6.6:4326",
        "http://www.opengis.net/def/crs/EPSG/0/4326",
    ):
        assert projections.to_wgs84(name) is projections.from_degrees
    for name in ("urn:ogc:def:crs:EPSG::3857", "epsg:900913", "ESRI:102100"):
        assert projections.to_wgs84(name) is projections.from_web_mercator


@pytest.mark.skipif(not shutil.which("gdaltransform"), reason="GDAL is not installed")
@pytest.mark.parametrize(
    ("zone", "code", "northing"),
    [("30U", 32630, 5563812), ("56H", 32756, 6252000), ("1S", 32701, 8e6)],
)
def test_utm(zone, code, northing):
    command = ["gdaltransform", "-s_srs", f"EPSG:{code}", "-t_srs", "EPSG:4326", "-output_xy"]
    done = subprocess.run(command, input=f"170000 {northing}\n", text=True, capture_output=True)
    expected = tuple(map(float, done.stdout.split()))
    assert projections.from_utm(zone, 170000, northing) == pytest.approx(expected, abs=1e-7)
