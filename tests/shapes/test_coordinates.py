import contextlib

import pytest

from satcached.base.errors import Invalid
from satcached.shapes.coordinates import parse_angle, parse_position
from tests.support.mutation import mutants

CURLY = "50°12\u201900\u201dN 5°28\u201948\u201dW"
SPELLINGS = [
    "50.2,-5.48",
    " (50.2, \u22125.48) ",
    "50.2\t-5.48",
    "50,2 -5,48",
    "50,2; -5,48",
    "50,2, -5,48",
    "50,2N,5,48W",
    "5.02e1,-5.48e+00",
    "+50.2-005.48/",
    "geo:50.2,-5.48",
    "50.2° -5.48°",
    "50.2° n, 5.48° w",
    "5.48W 50.2N",
    "W5.48 N50.2",
    "50.2 North 5.48 West",
    "lon=-5.48 lat=50.2",
    "Latitude: 50.2, Longitude: -5.48",
    "N50 12.00 W005 28.80",
    "N 50° 12.000' W 005° 28.800'",
    "50 12.00 N 005 28.80 W",
    "50 12 -5 28.8",
    "50°12.00N/005°28.80W",
    "50º12,0' N 5º28,8' W",
    "50°12'.0N 5°28'.8W",
    "50°12·0'N 5°28·8'W",
    "50-12.0N 005-28.8W",
    "50N12 005W28.8",
    "50:12:00 -5:28:48",
    "50°12'00''N 5°28'48''W",
    "50°12\u203200\u2033N5°28\u203248\u2033W",
    "50d12m00s -5d28m48s",
    "50 deg 12' 0.00\" N, 5 deg 28' 48.00\" W",
    "N050.12.00.000 W005.28.48.000",
    "5012.00N 00528.80W",
    "501200N0052848W",
    CURLY,
    CURLY.encode().decode("latin-1"),
    CURLY.encode("cp1252").decode("latin-1"),
    CURLY.encode("mac-roman").decode("latin-1"),
    CURLY.encode("cp1252").decode(errors="replace"),
    "50°12'N 5°28.8'W".encode("cp437").decode("latin-1"),
]


@pytest.mark.parametrize("text", SPELLINGS)
def test_every_spelling_gives_the_same_place(text):
    assert parse_position(text) == pytest.approx((-5.48, 50.2))


def test_whole_degrees_and_a_sign_on_zero_degrees():
    assert parse_position("50,2") == (2, 50)
    assert parse_position("-0 30, -0°15'") == (-0.25, -0.5)
    assert parse_angle("0030.0S", "NS") == (-0.5, "S")
    assert parse_angle("000E30", "EW") == (0.5, "E")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "not a position"),
        ("50.2", "not a position"),
        ("50° 12.5", "not a position"),
        ("50 12.5 N", "not a position"),
        ("50,2,5", "not a position"),
        ("50.2 5 28", "not a position"),
        ("50.2,-5.48,30", "not a position"),
        ("50N 5S", "not a position"),
        ("nan,inf", "not a position"),
        ("50.5°12'N 5°W", "not a position"),
        ("50°61'N 5°W", "below 60"),
        ("50.2N 5.48O", "east in some languages"),
        ("50.2N -5.48W", "not both"),
        ("-112.1,36", "latitude comes first"),
        ("36,181", "±180"),
    ],
)
def test_doubtful_text_is_refused(text, cause):
    with pytest.raises(Invalid, match=cause):
        parse_position(text)


def test_a_single_value_keeps_to_its_axis():
    with pytest.raises(Invalid, match="N or S"):
        parse_angle("45 E", "NS")


def test_fuzzed_text_is_on_earth_or_refused():
    for text in SPELLINGS:
        for data in mutants(text.encode(), 20):
            with contextlib.suppress(Invalid):
                lon, lat = parse_position(data.decode("latin-1"))
                assert abs(lon) <= 180 and abs(lat) <= 90
