import contextlib
import io
import itertools

import pytest

from satcached.base.errors import Invalid
from satcached.shapes import table
from tests.support.mutation import mutants
from tests.support.recorded_shapes import RecordedShapes
from tests.support.soak import rounds

A, B = (-5.48, 50.2), (-5.3, 50.28)


def read(text, rows="route"):
    collector = RecordedShapes()
    table.read(io.StringIO(text), rows, collector)
    return collector


# Each holds A, then B.
QUIET = [
    "lat,lon,hemisphere\n50.2,5.48,NW\n50.28,5.3,NW",
    "lat,lon,E/W\n50.2,5.48,West\n50.28,5.3,W.",
    "visited,lat,lon\nS,50.2,-5.48\nN,50.28,-5.3",
    "Ship's Lat,Ship's Lon\n50.2,-5.48\n50.28,-5.3",
    "LATN,LONW\n50.2,5.48\n50.28,5.3",
    "lat,lon\n50°12'00\"N,W005 28.80\n50 16 48.0 N,5°18.0'W",
    "LATITUDE,N/S,LONGITUDE,E/W,HEIGHT\n50.2,N,5.48,W,3\n50.28,n,-5.3,West,3",
    "lat,lon,lat_dir,lon_dir\n50.2,5.48,N,W\n50.28,5.3,N,W",
    "GPSLatitude,GPSLongitude,GPSLongitudeRef\n50.2,5.48,West\n50.28,5.3,West",
    "NS,lat,EW,lon\nN,50.2,W,5.48\nN,50.28,W,5.3",
    "lat,,lon,\n50 12.0,N,5 28.8,W\n50 16.8,N,5 18,W",
    "lat,lon,wind\n50.2,-5.48,E\n50.28,-5.3,E",
    "Latitude (°N),Longitude (°W)\n50.2,5.48\n50.28,5.3",
    "lat_n,lon_w\n50.2,5.48\n50.28,5.3",
    "Lat,Lon (degW)\n50.2,5.48\n50.28,5.3",
    "lat,lon (west positive)\n50.2,5.48\n50.28,5.3",
    "lat,lon (W negative)\n50.2,-5.48\n50.28,-5.3",
    "lat (+N/-S),lon (+E/-W)\n50.2,-5.48\n50.28,-5.3",
    "lat,lon\ndegrees_north,degrees_west\n50.2,5.48\n50.28,5.3",
    "LATITUDE N/S,LONGITUDE E/W\n50.200000N,005.480000W\0\0\n50.280000N,005.300000W",
    "lat,lon\n5012.00N,00528.80W\n5016.80N,00518.00W",
    "lat_deg,lat_min,lat_hem,lon_deg,lon_min,lon_hem\n50,12,N,5,28.8,W\n50,16.8,N,5,18,W",
    "Lat,,,,Long,,,\n50,12,0,N,5,28,48,W\n50,16,48,N,5,18,,W",
    "Lat,Min,Lon,Min\n50,12,-5,28.8\n50,16.8,-5,18",
    "latitudeE7,longitudeE7\n502000000,-54800000\n502800000,-53000000",
    "lat_e6,lon_e6\n50200000,-5480000\n50280000,-5300000",
    "lat (rad),lon (rad)\n0.87615528,-0.09564404\n0.87755155,-0.09250245",
    "position_lat (semicircles),position_long (semicircles)\n50.2,-5.48\n50.28,-5.3",
    "OSD.latitude,OSD.longitude,Lat Accel,Long Accel\n50.2,-5.48,1,1\n50.28,-5.3,0,1",
    "name,lat,lon\n# a note\n#A buoy,50.2,-5.48\n// another\n#2,50.28,-5.3",
    "Latitude, longitude and depth\nlat,lon\n50.2,-5.48\nlat,lon\n50.28,-5.3",
    "lat,lon,track\n50.2,-5.48,55.2\n50.28,-5.3,141.3",
    "lat,lon,track\n50.2,-5.48,55\n50.28,-5.3,141",
    "route,lat,lon\nOut,50.2,-5.48\n,50.28,-5.3",
    "fix,lat,lon\n0,50.2,-5.48\n1,50.28,-5.3\n2,50.28,-5.3",
    "name,position\na,50°12'N 5°28.8'W\nb,50°16.8'N 5°18'W",
    'name,lon/lat\na,"-5.48, 50.2"\nb,"-5.3, 50.28"',
    "50°12'N 5°28.8'W\n50°16.8'N 5°18'W",
    "Start,5.48W,50.2N\nEnd,5.3W,50.28N",
    "1,50.2,N,5.48,W\n2,50.28,N,5.3,W",
    'id,geom\n1,"LINESTRING (-5.48 50.2, -5.3 50.28)"\n',
    'lat,lon,WKT\n50.24,-5.4,"LINESTRING (-5.48 50.2, -5.3 50.28)"\n',
]
WARNED = [
    ("lat,lon,dir\n50.2,5.48,W\n50.28,5.3,W", "'dir' was read as a hemisphere"),
    ("lat,lon,lat2,lon2\n50.2,-5.48,1,1\n50.28,-5.3,1,1", "lat2"),
    ("lat,lon\n0,0\n50.2,-5.48\n,\nNaN,NaN\n91,181\n50.28,-5.3", "3 rows with no fix"),
    ("VALID,lat,lon\nNO FIX,90,1\nSPS,50.2,-5.48\nDGPS,50.28,-5.3", "1 row with no fix"),
    ("status,lat,lon\nV,9,1\nA,50.2,-5.48\nA,50.28,-5.3", "1 row with no fix"),
    ("lat,NS,lon,EW\n" + "0,,0,\n" * 500 + "50.2,N,5.48,W\n50.28,N,5.3,W", "500 rows"),
    ("lat,NS,lon,EW\n5012.0,N,528.8,W\n5016.8,N,518.0,W", "ddmm"),
    ("lat,lon\n502000000,-54800000\n502800000,-53000000", "10,000,000"),
    ("position_lat,position_long\n598909328,-65378947\n599863766,-63231463", "semicircles"),
    ("lat,lon\n50.2,354.52\n50.28,354.7", "0 to 360"),
    ('name,position\na,"50.2, -5.48"\nb,"50.28, -5.3"', "latitude first"),
    ("home_lat,home_lon,uav_lat,uav_lon\n1,1,50.2,-5.48\n1,1,50.28,-5.3", "home_lat"),
    ("segment,lat,lon\n1,50.2,-5.48\n2,50.28,-5.3", "one shape"),
    ("t,lat,lon\n" + "1,50.2,-5.48\n" * 30 + "2,50.28,-5.3\n3,50.2", "cut off"),
    ('lat,lon,name\n50.2,-5.48,a\n50.28,-5.3,"b\n50.3,-5.2,c\n', "quotation mark"),
]


def route(collector):
    (line,) = collector.lines
    return [point for point, _ in itertools.groupby(line)]


@pytest.mark.parametrize("text", QUIET)
def test_every_layout_gives_the_same_route(text):
    collector = read(text)
    assert (route(collector), collector.warnings) == ([A, B], [])


@pytest.mark.parametrize(("text", "warning"), WARNED, ids=[warning for _, warning in WARNED])
def test_what_was_skipped_or_inferred_is_said(text, warning):
    collector = read(text)
    assert route(collector) == [A, B]
    assert [warning in said for said in collector.warnings] == [True]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("lat,NS,lon,EW\n50.2,N,5.48,W\n50.2,N,5.3,", "line 3: the hemisphere"),
        ("lat,NS,lon,EW\n50.2,N,-5.48,E", "does not agree"),
        ("lat,NS,lon,EO\n50.2,N,5.48,O", "not E or W"),
        ("lat,lon (°W)\n50.2,-5.48", "either side"),
        ("lat,lon\n50.2,-5.48\n502.8,-5.3", "line 3: .* not on Earth"),
        ("lat,lon\n5012.0,-528.8\n" + "5012.0,-528.8\n" * 300 + "50.2,-5.48", "line 303"),
        ("lat,lon\n-112.1,36.2", "swapped"),
        ("lat,lon\n50200000,-5480000", "lat_e6"),
        ("lat,lon\n0,0", "no row has a fix"),
        ("start_lat,start_lon,end_lat,end_lon\n1,1,2,2", "several columns"),
        ("easting,northing\n323014,5563812", "must be converted"),
        ("zone,easting,northing\n30,323014,5563812", "not a UTM zone"),
        ("zone,easting,northing\n30T,323014,5563812", "not in UTM band T"),
        ("zone,easting,northing\n30S,323014,4000000", "30 north or 30 south"),
        ('WKT\n"POINT (1 1)"\n"POINT (1 x)"', "line 3: The WKT is broken"),
    ],
    ids=lambda value: value[:30],
)
def test_a_doubtful_table_is_refused(text, cause):
    with pytest.raises(Invalid, match=cause):
        read(text)


@pytest.mark.parametrize("title", ["", "m", "alt (m)", "Time (min)"])
def test_a_column_after_whole_degrees_is_not_their_minutes(title):
    assert route(read(f"lat,lon,{title}\n50,5,12\n51,6,13")) == [(5, 50), (6, 51)]


def test_minutes_of_zero_degrees():
    text = "Lat Deg,Lat Min,N/S,Long Deg,Long Min,E/W\n0,12,S,0,28.8,W"
    assert route(read(text)) == [(-0.48, -0.2)]


def test_a_hemisphere_column_that_stays_empty_for_hours():
    text = "lat,ns,lon,ew\n" + "0,,0,\n" * 21_000 + "50.2,N,5.48,W"
    assert route(read(text)) == [A]


def test_decimal_commas_that_fit_under_the_header_are_pointed_out():
    assert "decimal commas" in read("lat,lon,name,note\n45,25,13,5").warnings[0]


def test_utm_with_its_band_in_a_column():
    assert route(read("utm_z,utm_c,utm_e,utm_n\n31,N,499950,000")) == [(2.99955, 0)]


def test_mixed_rows_go_to_their_own_shapes():
    text = "mmsi,lat,lon\n7,1,1\n9,5,5\n7,2,2\n9,6,6"
    assert read(text).lines == [[(1, 1), (2, 2)], [(5, 5), (6, 6)]]


def test_a_course_that_begins_at_zero_is_still_a_course():
    text = "track,lat,lon\n" + "0,1,1\n" * 300 + "87,2,2\n87,3,3\n0,4,4"
    assert route(read(text)) == [(1, 1), (2, 2), (3, 3), (4, 4)]


def test_rows_are_read_as_they_are_needed():
    lines = iter(["lat,lon\n", *["50.2,-5.48\n"] * 5000])
    collector = RecordedShapes()
    collector.add_line = next
    table.read(lines, "route", collector)
    assert len(list(lines)) > 4000


def test_fuzzed_tables_are_read_or_refused():
    for text in [*QUIET, *(text[:200] for text, _ in WARNED), "zone,x,y\n30U,323014,5563812"]:
        for data in mutants(text.encode(), rounds(12, 1000)):
            with contextlib.suppress(Invalid):
                read(data.decode("latin-1"))
