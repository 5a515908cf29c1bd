import contextlib

import pytest

from satcached.base.errors import Invalid
from satcached.shapes.routes import nmea
from tests.support.mutation import mutants
from tests.support.recorded_shapes import RecordedShapes

A, B, C = (-5.48, 50.2), (-5.3, 50.28), (151.2, -33.85)
AT = {A: "5012.0000,N,00528.8000,W", B: "5016.8,N,00518.0,W", C: "3351.000,S,15112.000,E"}


def sentence(body):
    checksum = 0
    for byte in body.encode():
        checksum ^= byte
    return f"${body}*{checksum:02X}"


def read(*lines):
    collector = RecordedShapes()
    nmea.read(lines, collector)
    return collector


LOG = [
    "0,M,,*53",
    "!AIVDM,1,1,,A,13aEOK?P00PD2wVMdLDRhgvL289?,0*26",
    sentence("GPRMC,120000,V,4000.0,N,00100.0,E,,,010126,,"),
    sentence("GPGGA,120000,,,,,0,00,,,M,,M,,"),
    "\\s:r1,c:1767268800*4A\\" + sentence(f"GNRMC,120001,A,{AT[A]},5.1,55.2,010126,,,A"),
    sentence(f"GPGGA,120002,{AT[A]},1,08,0.9,5,M,50,M,,").replace("5012", "6012"),
    "2026-01-01 12:00:03 " + sentence(f"IIGLL,{AT[B]},120003,A") + ",1767268803",
    f"$GPGGA,120004,{AT[C]},2,08,0.9,5,M,50,M,,\r\n",
    "$PGRMC,A,218.8,100,6378137.000,298.257223563,0.0,0.0,0.0,A,3,1,1,4,30",
    "$GPGGA,120005,5012.0000,N,005",
]


def test_the_fixes_make_one_line_and_the_rest_is_counted():
    collector = read(*LOG)
    assert nmea.recognises("\n".join(LOG))
    assert collector.lines == [[A, B, C]]
    (warning,) = collector.warnings
    assert "2 without a fix and 2 damaged" in warning


def test_a_route_joins_its_waypoints_once_however_often_it_is_sent():
    route = ["GPRTE,2,1,c,Out,B", "GPRTE,2,2,c,Out,LOST,A"]
    marks = [f"GPWPL,{AT[A]},A", f"GPWPL,{AT[B]},B", f"GPWPL,{AT[C]},C"]
    collector = read(*map(sentence, (marks + route) * 3))
    assert (collector.lines, collector.points) == ([[B, A]], [C])
    assert "LOST" in collector.warnings[0]


def test_a_log_with_no_fix_says_so():
    with pytest.raises(Invalid, match="2 without a fix"):
        read(*LOG[:4])


def test_a_table_is_not_a_log():
    assert not nmea.recognises("name,lat,lon\n$HOUSE,50.2,-5.48\nHELP!BUOYS,50.2,-5.3")


def test_fuzzed_logs_are_read_or_refused():
    log = [*LOG, f"$GPWPL,{AT[A]},A", "$GPRTE,1,1,c,0,A"]
    for data in mutants("\n".join(log).encode()):
        with contextlib.suppress(Invalid):
            read(*data.decode("latin-1").splitlines())
