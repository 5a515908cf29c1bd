"""Bytes in, fixes out. pynmea2 makes the sentences, and is the oracle for coordinates."""

import json
import math
import random
import tracemalloc

import pynmea2
import pytest

from satcached.follow.readers.gpsd import GpsdSession
from satcached.follow.readers.nmea import NmeaSession
from satcached.follow.readers.signalk import Deltas
from satcached.follow.tracker import Tracker
from tests.support.mutation import mutants
from tests.support.positions import (
    PLACE,
    POSITION,
    SELF,
    Recorder,
    delta,
    gga,
    point,
    rmc,
    sentence,
    time_of,
    tpv,
)

VTG = sentence("VTG", "54.7", "T", "34.4", "M", "5.5", "N", "10.2", "K", "A")
AIS = b"!AIVDM,1,1,,B,177KQJ5000G?tO`K>RA1wUbN0TKH,0*5C\r\n"
VOID_RMC = sentence("RMC", "", "V", *[""] * 9, "N")
MAKERS = {"nmea": rmc, "gpsd": tpv, "signalk": delta}


def unchecked(line, end=b"\r\n"):
    return line.partition(b"*")[0] + end


def reader(kind):
    got = Recorder()
    if kind == "signalk":
        deltas = Deltas(got.selector)
        deltas.take(json.dumps({"self": SELF}))
        return got, lambda data, sender=None: deltas.take(data)
    nmea, gpsd = NmeaSession(got.selector), GpsdSession(lambda *_: None, got.selector)
    return got, lambda data, sender=None: (nmea if kind == "nmea" else gpsd).feed(data, sender)


def fixes(kind, *pieces):
    got, feed = reader(kind)
    for piece in pieces:
        feed(piece)
    return got.fixes


def test_coordinates_agree_with_pynmea2():
    rng = random.Random(1)
    for _ in range(200):
        lat = f"{rng.randrange(90):02}{rng.uniform(0, 59.9):08.5f}"
        lon = f"{rng.randrange(180):03}{rng.uniform(0, 59.9):05.2f}"
        text = rmc(1, place=(lat, rng.choice("NS"), lon, rng.choice("EW")))
        (fix,), oracle = fixes("nmea", rmc(0), text), pynmea2.parse(text.decode())
        assert fix.position == pytest.approx((oracle.longitude, oracle.latitude))
        assert fix[1:] == pytest.approx((84.4, 5.14444))


@pytest.mark.parametrize("size", [1, 7, 1000])
@pytest.mark.parametrize("kind", ["nmea", "gpsd"])
def test_a_stream_with_noise_may_be_cut_anywhere(kind, size):
    noise = AIS + b'\xff\0$GPRMC,12{"class":"SKY"}\n' + b"\\s:gps,c:1*00\\" * (kind == "nmea")
    data = b"".join(noise + MAKERS[kind](second) for second in range(4))
    found = fixes(kind, *(data[at : at + size] for at in range(0, len(data), size)))
    assert [fix.position for fix in found] == [pytest.approx(POSITION)] * 3


def test_udp_senders_do_not_mix_and_need_no_line_end():
    got, feed = reader("nmea")
    feed(rmc(0).strip(), ("a", 1))
    feed(rmc(1)[:30], ("a", 2))
    feed(AIS, ("b", 1))
    feed(rmc(1)[30:].strip(), ("a", 3))
    assert len(got.fixes) == 1


def test_wrong_checksums_and_makers_own_sentences_are_passed_over():
    wrong = [rmc(1).replace(b"3351", b"3352"), rmc(2)[:-5] + b"\r\n", rmc(3, "V", talker="PG")]
    assert fixes("nmea", rmc(0), *wrong) == []


@pytest.mark.parametrize(
    ("kind", "data"),
    [
        ("nmea", rmc(1, "V")),
        ("nmea", rmc(1, mode="N")),
        ("nmea", rmc(1, mode="S")),
        ("nmea", rmc(1, place=("", "", "", ""))),
        ("nmea", rmc(1, place=("3361.0", *PLACE[1:]))),
        ("nmea", rmc(1, place=("9100.0", *PLACE[1:]))),
        ("nmea", gga(1, "0")),
        ("nmea", gga(1, "8")),
        ("nmea", sentence("GLL", *PLACE, time_of(1), "V")),
        ("gpsd", tpv(1, mode=1)),
        ("gpsd", tpv(1, status=8)),
        ("gpsd", tpv(1, lat=None)),
        ("signalk", delta(1, position=None)),
        ("signalk", delta(1, position=point(0, 0))),
        ("signalk", delta(1, position=point(1, 2), **{"gnss.methodQuality": "no GPS"})),
    ],
)
def test_no_fix(kind, data):
    assert fixes(kind, data) == [None]


@pytest.mark.parametrize("make", [gga, lambda s: sentence("GLL", *PLACE, time_of(s), "A")])
def test_with_no_rmc_a_recent_vtg_gives_course_and_speed(make):
    got, feed = reader("nmea")
    feed(make(0) + VTG + make(1))
    got.clock.advance(4)
    feed(make(5))
    assert got.fixes[0].position == pytest.approx(POSITION)
    assert [fix[1:] for fix in got.fixes] == [pytest.approx((54.7, 2.829444)), (None, None)]


def test_gga_does_not_overrule_the_rmc_of_its_receiver():
    assert fixes("nmea", rmc(0, "V"), gga(0), rmc(1, "V"), gga(1)) == [None, None]


@pytest.mark.parametrize("every_s", [1, 5])
@pytest.mark.parametrize(
    ("kind", "good", "void"),
    [
        ("nmea", rmc, lambda s: VOID_RMC),
        ("nmea", rmc, lambda s: rmc(s, "V")),
        ("nmea", rmc, lambda s: rmc(s, "V", talker="GN")),
        ("nmea", gga, lambda s: VOID_RMC + gga(s, "0")),
        ("nmea", gga, lambda s: rmc(s + 600, "V")),
        ("nmea", lambda s: unchecked(rmc(s)), lambda s: VOID_RMC),
        ("gpsd", tpv, lambda s: tpv(s, mode=1)),
        ("signalk", delta, lambda s: delta(s, position=None)),
    ],
)
def test_a_receiver_with_no_fix_does_not_cancel_another(kind, good, void, every_s):
    got, feed = reader(kind)
    for second in range(50):
        if second == 11:
            got.fixes.clear()
        if second % every_s == 0 and second <= 30:
            feed(good(second))
        feed(void(second))
        got.clock.advance(1)
        if second == 30:
            assert [fix and fix.position for fix in got.fixes] == [POSITION] * (20 // every_s)
    assert got.fixes[-1] is None


def test_a_lone_receiver_that_loses_its_fix_is_believed_at_once():
    assert fixes("nmea", rmc(0), rmc(1), rmc(2, "V"))[1:] == [None]


def test_an_empty_vtg_does_not_cancel_anothers():
    [fix] = fixes("nmea", gga(0), VTG, sentence("VTG", *[""] * 8, "N"), gga(1))
    assert fix.course_deg == 54.7


@pytest.mark.parametrize("size", [1, 1000])
@pytest.mark.parametrize("end", [b"\r\n", b"\n", b"*\r\n", b""])
def test_with_no_checksum_only_positions_that_agree_count(end, size):
    lines = [unchecked(rmc(second), end) for second in range(9)]
    lines[3] = lines[3].replace(b"3351", b"3151")
    lines[6] = lines[6][:24] + end
    data = b"".join([*lines, unchecked(rmc(9, "V"))])
    found = fixes("nmea", *(data[at : at + size] for at in range(0, len(data), size)))
    assert [fix and fix.position for fix in found] == [POSITION] * 4 + [None]


def test_positions_with_no_checksum_that_never_agree_are_not_followed():
    places = [(f"{10 + second}00.0", *PLACE[1:]) for second in range(9)]
    assert fixes("nmea", *(unchecked(rmc(s, place=each)) for s, each in enumerate(places))) == []


@pytest.mark.parametrize("kind", MAKERS)
def test_a_repeated_fix_is_never_fresh(kind):
    got, feed = reader(kind)
    for second in (0, 0, 0, 1, 1, 0, 1):
        feed(MAKERS[kind](second))
        got.clock.advance(1)
    assert len(got.fixes) == 1


def test_one_gpsd_device_is_followed_until_it_fails():
    got, feed = reader("gpsd")
    for second in range(3):
        feed(
            tpv(second) + tpv(second, device="b", lon=5) + tpv(second, device="c", mode=1) * second
        )
    assert [fix.position for fix in got.fixes] == [POSITION] * 2
    got.clock.advance(4)
    feed(tpv(2) + tpv(7, device="b", lon=5) + tpv(8))
    feed(tpv(9, device="b", mode=1) + tpv(9))
    assert [fix and fix.position.lon for fix in got.fixes[2:]] == [5, None, POSITION[0]]


def test_an_estimate_counts_until_there_is_a_real_fix():
    reports = [tpv(s, status=5, lon=1) + tpv(s, device="b", lon=2) for s in range(3)]
    assert [fix.position.lon for fix in fixes("gpsd", *reports)] == [1, 2, 2]


def test_signal_k_gives_radians_and_other_vessels():
    motion = delta(0, source="log", courseOverGroundTrue=math.pi / 2, speedOverGround=3)
    others = [delta(s, "vessels.urn:mrn:imo:mmsi:1", position=point(1, s)) for s in range(3)]
    assert fixes("signalk", *others, motion, delta(0), delta(1)) == [(POSITION, 90, 3)]


def with_checksum(body):
    return b"$%s*%02X\r\n" % (body, pynmea2.NMEASentence.checksum(body.decode("latin-1")))


@pytest.mark.parametrize(
    ("kind", "original", "framed"),
    [
        *(("nmea", each[1:-5], with_checksum) for each in (rmc(1), gga(1), VTG)),
        ("nmea", unchecked(rmc(1)) + unchecked(VTG) + unchecked(gga(2)), bytes),
        ("nmea", rmc(1) + AIS + gga(2), bytes),
        ("gpsd", tpv(1), bytes),
        ("signalk", delta(1, position=point(1, 2), courseOverGroundTrue=1.5).encode(), bytes),
    ],
)
def test_fuzzed_input_raises_nothing_and_reading_goes_on(kind, original, framed):
    (got, feed), tracker = reader(kind), Tracker(60)
    for data in mutants(original):
        feed(framed(data))
    for now, fix in enumerate(got.fixes):
        tracker.take(fix, now)
        tracker.motion(now)
    got.clock.advance(10)
    got.fixes.clear()
    for second in range(50, 54):
        feed(MAKERS[kind](second))
    assert got.fixes[-1].position == pytest.approx(POSITION)


@pytest.mark.parametrize("kind", ["nmea", "gpsd"])
def test_endless_lines_and_devices_take_little_memory(kind):
    _, feed = reader(kind)
    devices = [rmc(0) if kind == "nmea" else tpv(0, device=str(n)) for n in range(1000)]
    tracemalloc.start()
    for number, data in enumerate(devices):
        feed(data, (str(number), 1))
    for _ in range(200):
        feed(b"$GPRMC," + b"1" * 4000)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 100_000
