"""RTZ, the less common parts of GPX, KML and GeoJSON, archives, and files too large to hold."""

import contextlib
import gzip
import io
import json
import struct
import zipfile

import mercantile
import pytest
import shapely

from satcached.base.errors import Invalid, TooLarge
from satcached.shapes import reading
from satcached.shapes.files import jsonstream, textfile
from satcached.shapes.reading import read_shapes
from satcached.shapes.routes import kml
from tests.support.geometry import destination
from tests.support.mutation import mutants

GPX = '<gpx><rte><rtept lat="50" lon="-5"/><rtept lat="50.1" lon="-5"/></rte></gpx>'
BOX = [[[-5.5, 50.2], [-5.3, 50.2], [-5.3, 50.3], [-5.5, 50.3], [-5.5, 50.2]]]
LINK = "<NetworkLink><Link><href>{}</href></Link></NetworkLink>"
PIN = "<Placemark><Point><coordinates>1,2</coordinates></Point></Placemark>"


def read(source, **options):
    return read_shapes(source if isinstance(source, bytes) else source.encode(), 10**7, **options)


def ground(source):
    parts = read(source).geometry["geometries"]
    return shapely.union_all([shapely.make_valid(shapely.geometry.shape(part)) for part in parts])


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, data in members.items():
            archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


def rtz(*waypoints, default="", radius=0):
    inside = "".join(
        f'<waypoint><position lat="{lat}" lon="{lon}"/><leg {leg}/></waypoint>'
        for lon, lat, leg in waypoints
    )
    return (
        '<route xmlns="http://www.cirm.org/RTZ/1/2" version="1.2"><waypoints>'
        f'<defaultWaypoint radius="{radius}"><leg {default}/>'
        '<extensions><position lat="1" lon="1"/></extensions></defaultWaypoint>'
        f"{inside}</waypoints></route>"
    )


def feature(geometry, **properties):
    return {"type": "Feature", "properties": properties, "geometry": geometry}


def test_an_rtz_leg_is_the_line_that_its_last_waypoint_or_the_default_names():
    rhumb = 'geometryType="Loxodrome"'
    route = rtz(
        (-60, 50, rhumb), (-30, 50, ""), (0, 50, rhumb), default='geometryType="Orthodrome"'
    )
    (line,) = read(zipped({"a.rtz": route, "notes.pdf": "%PDF"})).geometry["geometries"]
    assert max(lat for lon, lat in line["coordinates"] if lon < -30) == pytest.approx(
        50.975, abs=1e-3
    )
    assert {lat for lon, lat in line["coordinates"] if lon >= -30} == {50}


def test_an_rtz_covers_each_side_to_its_cross_track_limit_and_its_turns():
    limits = 'portsideXTD="0.5" starboardXTD="2"'
    route = rtz((0, 60, ""), (0, 61, ""), (2, 61, ""), default=limits, radius=10)
    covered = ground(route)

    def holds(start, bearing, miles):
        return covered.covers(shapely.Point(destination(start, bearing, miles * 1852)))

    assert [holds((0, 60.3), 270, miles) for miles in (0.5, 0.55)] == [True, False]
    assert [holds((0, 60.3), 90, miles) for miles in (2, 2.1)] == [True, False]
    assert [holds((0, 61), 315, miles) for miles in (0.5, 0.6)] == [True, False]
    assert holds((0, 61), 135, 10 * (2**0.5 - 1) + 2)  # The middle of the turn, far to starboard.
    assert read(route).summary == "1 route of 219 km"


def test_a_garmin_route_follows_its_road_points_and_a_track_skips_no_fix():
    bend = '<extensions><x:rpt lat="50.05" lon="-4"/></extensions></rtept>'
    assert read(GPX.replace("/>", ">" + bend, 1)).box.east == -4
    found = read(GPX.replace("<rte>", '<rte><rtept lat="0" lon="0"/>').replace("rte", "trk"))
    assert (found.box.south, found.summary) == (50, "1 track of 11 km")
    assert "no fix" in found.warnings[0]


def test_kml_overlays():
    def overlay(inside):
        return read(f'<kml xmlns:wpml="dji"><GroundOverlay>{inside}</GroundOverlay></kml>').box

    box = "<north>60.1</north><south>59.9</south><east>{}</east><west>{}</west>{}"
    box = f"<LatLonBox>{box}</LatLonBox>"
    assert overlay(box.format(-179, 179, "")) == (179, 59.9, -179, 60.1)
    turned = overlay(box.format(11, 9, "<rotation>90</rotation>"))
    assert turned == pytest.approx((9.8, 59.5, 10.2, 60.5))
    quad = "<gx:LatLonQuad><coordinates>1,1 3,1 3,2 1,4</coordinates></gx:LatLonQuad>"
    assert overlay(quad) == (1, 1, 3, 4)


@pytest.mark.parametrize(("interpolate", "joined"), [(0, False), (1, True)])
def test_a_multitrack_says_whether_its_tracks_are_joined(interpolate, joined):
    track = "<gx:Track><gx:coord/><gx:coord>0 {} 9</gx:coord><gx:coord>0 {} 9</gx:coord></gx:Track>"
    inside = (
        f"<gx:interpolate>{interpolate}</gx:interpolate>{track.format(1, 2)}{track.format(3, 4)}"
    )
    covered = ground(f"<kml><gx:MultiTrack>{inside}</gx:MultiTrack></kml>")
    assert covered.covers(shapely.Point(0, 2.5)) == joined


def test_a_network_link_is_named_unless_its_file_is_in_the_archive():
    (warning,) = read(f"<kml>{PIN}{LINK.format('https://u:pw@h/a.kml?key=secret')}</kml>").warnings
    assert "network link to 'https://h/a.kml' was not followed" in warning
    linking = f"<kml>{LINK.format('files/a.kml')}</kml>"
    assert read(zipped({"doc.kml": linking, "files/a.kml": f"<kml>{PIN}</kml>"})).warnings == []
    with pytest.raises(Invalid, match="network link"):
        read(linking)


def test_geojson_in_web_mercator_with_its_crs_last():
    ring = [mercantile.xy(*corner) for corner in BOX[0]]
    crs = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::3857"}}
    source = json.dumps({"coordinates": [ring], "type": "Polygon", "crs": crs})
    assert read(source).box == pytest.approx((-5.5, 50.2, -5.3, 50.3))
    with pytest.raises(Invalid, match="27700"):
        read(source.replace("3857", "27700"))


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        *[(name, "cp932") for name in ("表", "ソ", "航路ソ", "東京の地図の表")],
        *[(name, "big5") for name in ("功", "許蓋功")],
        *[(name, "cp1252") for name in ("é", 'é"', "Côté\\")],
        ("運河淺", "gbk"),
    ],
)
def test_geojson_properties_do_not_matter(name, encoding):
    shape = feature({"type": "Polygon", "coordinates": BOX}, depth=float("nan"), fileType=name)
    found = read(json.dumps(shape, ensure_ascii=False).encode(encoding))
    assert (found.box, found.summary) == ((-5.5, 50.2, -5.3, 50.3), "1 area")


def test_geojson_numbers_may_be_text():
    assert read('{"type": "Point", "coordinates": ["13.5", "45"]}').box == (13.5, 45, 13.5, 45)
    with pytest.raises(Invalid, match="must be a position"):
        read('{"type": "Point", "coordinates": "13"}')


def test_a_geojson_edge_is_straight_however_wide():
    wide = read('{"type": "LineString", "coordinates": [[-130, 20], [60, 30]]}')
    assert (wide.box, "long way" in wide.warnings[0]) == ((-130, 20, 60, 30), True)
    past = read('{"type": "LineString", "coordinates": [[179, 20], [181, 30]]}')
    assert (past.box, past.warnings) == ((179, 20, -179, 30), [])


LINE = [[10 + n / 1e4, 50.5 - n / 1e4] for n in range(40)]
MANY = [
    feature({"coordinates": LINE, "type": "LineString"}, note="long " * 50, list=LINE),
    feature({"type": "MultiPolygon", "coordinates": [BOX, [LINE[::-1], BOX[0]]]}),
    feature({"type": "MultiLineString", "coordinates": [LINE[:2], LINE]}),
    feature({"type": "MultiPoint", "coordinates": LINE}),
    feature(None),
]
TUPLES = "\n".join(f"{lon}, {lat} ,0" for lon, lat in LINE)
SAMPLES = {
    "geojson": json.dumps({"features": MANY, "type": "FeatureCollection"}, indent=1),
    "lines of geojson": "\n".join(map(json.dumps, MANY)),
    "kml": f"<kml><LineString><coordinates>{TUPLES}</coordinates></LineString></kml>",
    "rtz": rtz((0, 6, ""), (0, 6.1, ""), (0.1, 6, ""), default='portsideXTD="0.5"', radius=1),
    "csv": "lat,lon\r\n" + "".join(f"{lat},{lon}\r\n" for lon, lat in LINE),
}


@pytest.mark.parametrize("kind", SAMPLES)
@pytest.mark.parametrize("piece", [37, 100, 250])
def test_a_file_is_read_the_same_in_small_pieces(monkeypatch, kind, piece):
    whole = read(SAMPLES[kind])
    for module, name in ((textfile, "CHUNK"), (jsonstream, "WINDOW"), (kml, "MAX_TEXT_LENGTH")):
        monkeypatch.setattr(module, name, piece)
    assert read(SAMPLES[kind]) == read(SAMPLES[kind].encode("utf-16") + bytes(512)) == whole


@pytest.mark.parametrize("kind", ["geojson", "rtz", "gzip"])
def test_fuzzed_files_are_read_or_refused(monkeypatch, kind):
    monkeypatch.setattr(jsonstream, "WINDOW", 50)
    monkeypatch.setattr(textfile, "CHUNK", 50)
    small = json.dumps({"type": "FeatureCollection", "features": MANY[1:3]})
    original = {"geojson": small.encode(), "gzip": gzip.compress(GPX.encode(), mtime=0)}
    for data in mutants(original.get(kind) or SAMPLES[kind].encode()):
        with contextlib.suppress(Invalid):
            assert read(data, buffer_m=500_000).geometry["geometries"]


def test_nuls_inside_a_file_are_warned_of():
    found = read("lat,lon\n50,-5\n" + "\0" * 99 + "50.1,-5\n")
    assert (found.summary, "power cut" in found.warnings[0]) == ("1 route of 11 km", True)


def test_an_archive_may_hold_any_kinds():
    members = {
        "trip/a.GPX.gz": gzip.compress(GPX.encode()),
        "b.kmz": zipped({"doc.kml": f"<kml>{PIN}</kml>"}),
        "__MACOSX/._a.gpx": b"\0\5",
        "notes.txt": "Leave at dawn.",
    }
    found = read(zipped(members))
    assert (found.format, found.summary) == ("KMZ and GPX", "1 point, 1 route of 11 km")
    assert [warning.split(" in the ")[0] for warning in found.warnings] == ["'notes.txt'"]
    with pytest.raises(Invalid, match=r"'c\.gpx' in the archive.*cut off"):
        read(zipped(members | {"c.gpx": GPX[:-9]}))


def test_a_shapefile_is_read_with_the_prj_beside_it(tmp_path):
    record = struct.pack(">2i", 1, 10) + struct.pack("<i2d", 1, *mercantile.xy(13, 45))
    header = struct.pack(">i20xi", 9994, 64) + struct.pack("<2i64x", 1000, 1)
    parts = {"a.shp": header + record, "a.prj": b"EPSG:3857"}
    for name, data in parts.items():
        (tmp_path / name).write_bytes(data)
    with (tmp_path / "a.shp").open("rb") as file:
        assert read_shapes(file, 10**6).box == read(zipped(parts)).box
    assert read(zipped(parts)).box == pytest.approx((13, 45, 13, 45))


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        (b"\x0e\x10\xd9\x07\x10\x00\x00\x00.FIT\x91\x33", "FIT.*gpsbabel -i garmin_fit"),
        ("AXCT7f3\r\nHFDTE010120\r\nB1101355206343N00006198WA0058700558", "IGC.*gpsbabel -i igc"),
        ("<TrainingCenterDatabase/>", "TCX.*gpsbabel -i gtrnctr"),
        ('{"type": "Topology"}', "TopoJSON"),
        (zipped({"[Content_Types].xml": "<Types/>"}), "spreadsheet.*CSV"),
        (zipped({"a.png": "x"}), "holds no route or area"),
        (zipped({"a.zip": zipped({"b.zip": zipped({"c.gpx": GPX})})}), "inside each other"),
        (gzip.compress(bytes(10**7 + 1), 1), "unpacks to over"),
        ('{"type": "Point", "coordinates": [35, 139]}', "swapped"),
        ('{"type": "Point", "coordinates": [1, NaN]}', "not nan"),
        ('{"type": "Point",\n"coordinates": [1, ', "line 2.*cut off"),
        ("[" * 5000, "deep"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_a_refusal_names_the_cause(source, cause):
    with pytest.raises(Invalid, match=cause):
        read(source)


@pytest.mark.parametrize(
    "source",
    [
        "lat,lon\n" + "x\n" * 200,
        "<gpx>" + '<trkpt lat="x"/>' * 200,
        "<kml><coordinates>" + "1,x " * 200,
        '{"coordinates": [' + "[x]," * 200,
    ],
    ids=["csv", "gpx", "kml", "geojson"],
)
def test_too_many_positions_are_refused_before_any_is_read(monkeypatch, source):
    monkeypatch.setattr(reading, "MAX_POINTS", 10)
    with pytest.raises(TooLarge, match="positions"):
        read(source)


async def test_the_api_takes_a_file_larger_than_it_holds_in_memory(node):
    answer = await node.post(
        "/api/v1/shapes", GPX.replace("<rte>", " " * 11_000_000 + "<rte>").encode()
    )
    assert (answer.json["summary"], answer.json["bbox"]) == ("1 route of 11 km", [-5, 50, -5, 50.1])


async def test_a_refused_job_is_given_its_true_cause(node):
    line = {"type": "LineString", "coordinates": [[179, 1], [-179, 1]]}
    job = {"geometry": line, "min_zoom": 20, "max_zoom": 20}
    answer = json.dumps((await node.post("/api/v1/jobs/estimate", job)).json)
    assert "too long" in answer and "long way round" in answer and "never fit" not in answer


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("row", ["59.28°N,85.34°E\n", "Île\t3°46.5'N\t82°37'W"])
def test_one_short_row_is_enough_to_tell_its_encoding(row, encoding):
    data = row.encode(encoding)
    assert textfile.TextFile(io.BytesIO(data), len(data)).whole(100) == row


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16"])
@pytest.mark.parametrize("piece", [64, 65, 68])
def test_the_encoding_may_show_only_late_in_a_file(monkeypatch, encoding, piece):
    monkeypatch.setattr(textfile, "CHUNK", piece)
    written = "50.1,-5.1\n" * 20 + "50°12\u2019N,5°28\u2019W\n" * 20
    data = written.encode(encoding)
    assert textfile.TextFile(io.BytesIO(data), len(data)).whole(10_000) == written


@pytest.mark.parametrize(
    "data",
    [
        "lat,lon\n50,-5\n".encode("utf-16")[:-1],
        "lat,lon\n50,-5\n".encode("utf-16-le") + bytes(4096),
        "lat,lon\n50,-5\n".encode("utf-8-sig") + b"# caf\xe9 stop\n",
    ],
)
def test_a_damaged_end_does_not_hide_the_encoding(data):
    assert read(data).box == (-5, 50, -5, 50)


def test_a_byte_order_mark_counts_only_at_the_start(monkeypatch):
    monkeypatch.setattr(textfile, "CHUNK", 64)
    data = b"$GPGLL,5000.0,N,00500.0,W\n".ljust(64) + b"\xff\xfeUBX message\n"
    assert read(data).box == (-5, 50, -5, 50)


@pytest.mark.parametrize("rows", [2, 12_000])  # the second is read in several pieces
@pytest.mark.parametrize(
    "row", ["1\0\0\0,50.{}\0\0\0,-5\0\0\0\r\n", '"a\0\0";50.{};-5' + "\0" * 20 + "\n"]
)
def test_cells_may_be_padded_with_nuls(row, rows):
    text = "name,lat,lon\n".replace(",", ";" if ";" in row else ",")
    text += "".join(row.format(f"{n:05}") for n in range(rows))
    padded, plain = read(text), read(text.replace("\0", ""))
    assert (padded.geometry, padded.warnings) == (plain.geometry, [])


def test_a_kml_position_may_have_a_fourth_number():
    def line(coordinates):
        return read(f"<kml><LineString><coordinates>{coordinates}</coordinates></LineString></kml>")

    assert line("-5.48,50.21,0,15 -5.3,50.3,12.5,1767225600").box == (-5.48, 50.21, -5.3, 50.3)
    for unclear in ("-5,48,50,21", "-5.48,50.21,-5.3,50.3"):
        with pytest.raises(Invalid, match="longitude,latitude"):
            line(unclear)
