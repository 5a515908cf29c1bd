"""Positions are metres east and north of HOME, converted by a formula that the product lacks."""

import contextlib
import itertools
import json
import math

import mercantile
import pytest
import shapely

from satcached.base.errors import Invalid, TooLarge
from satcached.shapes.collector import ShapeCollector
from satcached.shapes.missions import dji, flight, mission_planner, qgroundcontrol
from satcached.shapes.reading import read_shapes
from tests.support.mutation import mutants

HOME, A, B, C, D = (0, 0), (0, 1000), (1000, 1000), (1000, 0), (2000, -500)
LAT, LON = 50.2, -5.48
NORTH_M = 111_319.5
EAST_M = NORTH_M * math.cos(math.radians(LAT))


def lat_lon(point):
    return [LAT + point[1] / NORTH_M, LON + point[0] / EAST_M] if point else [0, 0]


def step(command, point=None, *parameters, frame=3):
    return command, frame, [*parameters, 0, 0, 0, 0][:4] + lat_lon(point)


def go(*points):
    return [step(16, point) for point in points]


def wpl(*steps, home=HOME):
    rows = (
        "\t".join(map(str, (count, 0, frame, command, *values, 50, 1)))
        for count, (command, frame, values) in enumerate([step(16, home), *steps])
    )
    return "QGC WPL 110\n" + "\n".join(rows)


def entry(command, frame, values, **rest):
    return {"command": command, "frame": frame, "params": [*values, 50]} | rest


def plan(*steps, vehicle=1, **parts):
    items = [
        each if isinstance(each, dict) else entry(*each, doJumpId=count)
        for count, each in enumerate(steps, 1)
    ]
    mission = {"plannedHomePosition": [LAT, LON, 0], "items": items, "vehicleType": vehicle}
    return json.dumps({"fileType": "Plan", "mission": mission} | parts)


class Cover:
    def __init__(self, source, name=None):
        collector = ShapeCollector()
        if isinstance(source, dict):
            self.kind = dji.read(source, collector)
        elif source.startswith("{"):
            self.kind = qgroundcontrol.read_plan(json.loads(source), collector)
        elif source.startswith("QGC"):
            self.kind = qgroundcontrol.read_waypoints(source, collector)
        else:
            assert mission_planner.recognises(source[:100], name)
            self.kind = mission_planner.read(source, name, collector)
        self.warnings = " ".join(collector.warnings)
        shapes = shapely.GeometryCollection(list(map(shapely.geometry.shape, collector.geometries)))
        self.shape = shapely.transform(shapes, lambda xy: (xy - (LON, LAT)) * (EAST_M, NORTH_M))
        self._near = shapely.union_all([part.buffer(2) for part in self.shape.geoms])

    def has(self, *path):
        return self._near.covers(shapely.LineString(path) if path[1:] else shapely.Point(*path))

    def is_only(self, *paths):
        near = shapely.MultiLineString(paths).buffer(2)
        return all(self.has(*path) for path in paths) and all(map(near.covers, self.shape.geoms))


def around(centre, radius, degrees=range(0, 361, 2)):
    """Points at compass bearings."""
    angles = map(math.radians, degrees)
    return [(centre[0] + radius * math.sin(a), centre[1] + radius * math.cos(a)) for a in angles]


RTL = step(20)
PATHS = {
    "no return": (go(A, B), [(HOME, A, B)]),
    "return": ([*go(A, B), RTL], [(HOME, A, B, HOME)]),
    "new home": ([step(179, D), *go(A, B), RTL], [(HOME, A, B, D)]),
    "home here": ([*go(A), step(179, D, 1), *go(B, C), RTL], [(HOME, A, B, C, A)]),
    "jump back": ([*go(A, B, C), step(177, None, 1, 3), *go(D)], [(HOME, A, B, C, D), (C, A)]),
    "jump on": ([*go(A), step(177, None, 4, -1), *go(B, C)], [(HOME, A, B, C), (A, C)]),
    "no repeats": ([*go(A, B, C), step(177, None, 1, 0)], [(HOME, A, B, C)]),
    "jump to a camera": ([step(206), *go(A, B, C), step(177, None, 1, 1)], [(HOME, A, B, C, A)]),
    "jump to itself": ([*go(A), step(177, None, 2, -1)], [(HOME, A)]),
    "jump to return": ([*go(A, B), step(177, None, 5, 1), *go(C), RTL], [(HOME, A, B, C, HOME, B)]),
    "tag": (
        [*go(A), step(600, None, 7), *go(B, C, D), step(601, None, 7, 2)],
        [(HOME, A, B, C, D, B)],
    ),
    "landing after return": (
        [*go(A, B), RTL, step(189, (-900, -900)), *go(D), step(21, C)],
        [(HOME, A, B, HOME, D, C), (B, D)],
    ),
    "two landings": (
        [*go(A), step(189), step(21, B), step(189), step(21, C)],
        [(HOME, A, B, C, A)],
    ),
    "not flown": ([step(c, D) for c in (80, 195, 201, 4501)] + go(A), [(HOME, A)]),
    "takeoff": ([step(22, A), *go(B)], [(HOME, A, B, HOME)]),
    "land here": ([step(22), *go(A), step(21)], [(HOME, A)]),
    "clockwise arc": ([step(36, A, 180)], [around((0, 500), 500, range(180, 361))]),
    "long arc": ([step(36, B, -270)], [around(C, 1000, range(270, -1, -1))]),
    "orbit": ([step(34, A, -300)], [(HOME, A), around(A, 300)]),
    "loiter here": ([*go(A), step(17, None, 0, 0, 400)], [(HOME, A), around(A, 400)]),
    "loiter to height": ([step(31, A, 1, 200)], [(HOME, A), around(A, 200)]),
    "loiter and leave": (
        [step(18, A, 2, 0, 500), *go(B)],
        [(HOME, A, B), around(A, 500), (*around(A, 500, [30]), B)],
    ),
}


@pytest.mark.parametrize("write", [wpl, plan])
@pytest.mark.parametrize("name", PATHS)
def test_a_mission_covers_what_may_be_flown_and_no_more(name, write):
    steps, paths = PATHS[name]
    cover = Cover(write(*steps))
    assert cover.is_only(*paths)
    assert not cover.warnings


def test_a_return_may_go_to_a_rally_point():
    rally = {"points": [[*lat_lon(D), 50]]}
    for source in (wpl(*go(A, B), RTL, step(5100, D)), plan(*go(A, B), RTL, rallyPoints=rally)):
        assert Cover(source).is_only((HOME, A, B, HOME), (B, D))


def test_a_jump_in_an_edited_list_is_covered_by_number_and_by_row():
    rows = wpl(*go(D, A, B, C), step(177, None, 2, 1)).split("\n")
    del rows[2]
    assert Cover("\n".join(rows)).is_only((HOME, A, B, C, A), (C, B))


def test_a_spline_swings_wide_of_its_leg():
    # Halfway along, a Hermite curve is off its leg by an eighth of its end speeds' difference.
    assert Cover(wpl(*go(A), step(82, B), *go(C))).has((500, 1250))
    stops_first = Cover(wpl(step(16, A, 5), step(82, B), *go(C)))
    assert stops_first.has((500, 1125))
    assert not stops_first.has((500, 1250))


@pytest.mark.parametrize(
    ("source", "warning", "path"),
    [
        (wpl(*go(A, B, C), RTL, home=None), "Line 6: the file gives no home", (C, A)),
        (wpl(step(19, A, 30, 0, 1)), "80 m is covered", around(A, 80)),
        (wpl(*go(A), step(177, None, 9, 1)), "target of this jump", (HOME, A)),
        (wpl(*go(A), step(601, None, 9, 1)), "target of this jump", (HOME, A)),
        (wpl(*go(A), step(42702), step(42702)), "and 1 more: command 42702 (NAV_SCRIPT", [A]),
        (plan(step(31000, A), *go(B)), "item 1: command 31000 may move", (HOME, A, B)),
        (plan(*go(A), step(12345)), "command 12345 may move", (HOME, A)),
        (wpl(step(36, A, 360)), "full turn", (HOME, A)),
        (wpl((16, 1, [0, 0, 0, 0, -500, 2000])), "local frame", (HOME, D)),
        (plan(*go(A), (16, 4, [0] * 6)), "local frame", (HOME, A)),
        (plan((16, 4, [0, 0, 0, 0, 2000, -500])), "local frame", (HOME, D)),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) else "",
)
def test_a_path_that_is_not_sure_gives_a_warning(source, warning, path):
    cover = Cover(source)
    assert warning in cover.warnings
    assert cover.has(*path)


def test_a_multicopter_hovers_but_still_flies_turns():
    cover = Cover(plan(step(19, A, 30), step(18, A, 1, 0, 50), vehicle=2))
    assert cover.is_only((HOME, A), around(A, 50))
    assert not cover.warnings


def test_no_way_of_writing_a_waypoint_drops_it():
    as_text = entry("16", "3", ["0", "", "NaN", None, *map(str, lat_lon(A))])
    first_version = {"command": 16.0, "param1": 0, "coordinate": [*lat_lon(B), 9]}
    scaled = entry(16, 6, [0, 0, 0, 0, *(round(part * 1e7) for part in lat_lon(C))])
    assert Cover(plan(as_text, first_version, scaled)).is_only((HOME, A, B, C))
    with pytest.raises(Invalid, match="item 1: its latitude and longitude are missing"):
        Cover(plan({"command": 16, "params": [0, 0, 0, 0]}))
    with pytest.raises(Invalid, match="line 3: frame 8"):
        Cover(wpl(step(16, A, frame=8)))


def pattern(kind, **fields):
    return {"type": "ComplexItem", "complexItemType": kind} | fields


@pytest.mark.parametrize("kind", ["fwLandingPattern", "vtolLandingPattern"])
def test_a_landing_pattern_leaves_its_circle_by_the_tangent(kind):
    def landing(**fields):
        ends = {"landingApproachCoordinate": lat_lon(A), "landCoordinate": lat_lon(B)}
        return Cover(plan(pattern(kind, loiterRadius=500, **ends, **fields)))

    for clockwise, bearing in ((True, 30), (False, 150)):
        final = (*around(A, 500, [bearing]), B)
        assert landing(loiterClockwise=clockwise).is_only((HOME, A, B), around(A, 500), final)
    assert landing(useLoiterToAlt=False).is_only((HOME, A, B))
    assert landing().has(*around(A, 500))
    assert "which way it circles" in landing().warnings


@pytest.mark.parametrize("corners", [(A, B, C), (C, B, A, C)])
def test_a_structure_scan_stands_off_whichever_way_it_is_drawn(corners):
    outline = list(map(lat_lon, corners))
    scan = pattern("StructureScan", polygon=outline, CameraCalc={"DistanceToSurface": "80"})
    cover, flown = Cover(plan(scan)), shapely.Polygon(corners).buffer(80, join_style="mitre")
    assert cover.has(*flown.exterior.coords)
    assert not cover.has((1090, 500))


def test_scans_cover_their_turnarounds_with_or_without_flight_lines():
    def scan(kind, transects, **fields):
        transects = {"TurnAroundDistance": 200} | transects
        return Cover(plan(pattern(kind, TransectStyleComplexItem=transects, **fields), RTL))

    outline, turns = list(map(lat_lon, (A, B, C))), [(-100, 900), (1200, 900)]
    for lines in (
        {"Items": [entry(*each) for each in go(*turns)]},
        {"Items": [], "VisualTransectPoints": list(map(lat_lon, turns))},
    ):
        cover = scan("survey", lines, polygon=outline)
        assert cover.has(HOME, *turns, HOME)
        assert not cover.warnings
    bare = scan("survey", {}, polygon=outline)
    assert bare.has(*shapely.Polygon((A, B, C)).buffer(200).exterior.coords)
    assert "no flight lines" in bare.warnings
    corridor = scan("CorridorScan", {}, polyline=outline, CorridorWidth=300)
    assert corridor.has((-200, 1150), (1150, 1150), (1150, -200))
    assert not corridor.has((500, 1160))


def test_fences_are_filled_and_not_flown_to():
    corners = [step(5001, corner, 3) for corner in (A, B, C)]
    cover = Cover(wpl(*corners, step(5004, D, 100), step(5005, None, 50), step(5000, (-500, 0))))
    assert all(map(cover.has, [(900, 900), (2090, -500), (0, -45), (-500, 0)]))
    assert not any(map(cover.has, [(0, 500), (-250, 0)]))
    assert Cover(plan(geoFence={"polygons": [], "breachReturn": [*lat_lon(D), 9]})).has(D)


def test_a_mission_with_too_many_branches_is_refused(monkeypatch):
    monkeypatch.setattr(flight, "MAX_STEPS", 1000)
    with pytest.raises(TooLarge, match="over 1,000 points"):
        Cover(wpl(*[step(189), *go(A), RTL] * 40))


def coordinates(*points):
    written = " ".join("{1},{0}".format(*lat_lon(point)) for point in points)
    return f"<coordinates>\n{written}\n</coordinates>"


def tags(**texts):
    return "".join(f"<wpml:{tag}>{text}</wpml:{tag}>" for tag, text in texts.items())


def wayline(*points, **fields):
    """The last point comes first in the file."""
    return "".join(
        f"<Placemark><Point>{coordinates(point)}</Point>{tags(index=index, **fields)}</Placemark>"
        for index, point in reversed(list(enumerate(points, 8)))
    )


def wpml(*folders, **config):
    body = tags(missionConfig=tags(**config)) + "".join(f"<Folder>{f}</Folder>" for f in folders)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n<kml><Document>{body}</Document></kml>'


TAKEOFF = f"{LAT},{LON},12"


@pytest.mark.parametrize(
    ("config", "path", "warning"),
    [
        ({"finishAction": "autoLand"}, (A, B, C), ""),
        ({"finishAction": "gotoFirstWaypoint"}, (A, B, C, A), ""),
        ({"finishAction": "goHome", "takeOffRefPoint": TAKEOFF}, (HOME, A, B, C, HOME), ""),
        ({"finishAction": "goHome", "takeOffRefPoint": "0,0,0"}, (A, B, C, A), "no takeoff point"),
        ({"finishAction": "novel"}, (A, B, C), "'novel' is not known"),
    ],
)
def test_a_dji_mission_is_flown_in_index_order_to_its_finish(config, path, warning):
    line = wayline(A, B, C)
    cover = Cover({"wpmz/template.kml": wpml(line, **config), "wpmz/waylines.wpml": wpml(line)})
    assert cover.is_only(path)
    assert warning in cover.warnings if warning else not cover.warnings


def test_a_dji_mapping_mission_has_its_area_and_all_its_waylines():
    ring = f"<outerBoundaryIs><LinearRing>{coordinates(A, B, C, A)}</LinearRing></outerBoundaryIs>"
    template = wpml(f"<Placemark>{tags(margin=50)}<Polygon>{ring}</Polygon></Placemark>")
    lines = wpml(wayline((-500, 0), HOME), wayline(D, (2000, 900)))
    cover = Cover({"wpmz/template.kml": template, "wpmz/waylines.wpml": lines})
    assert cover.has((-500, 0), HOME, D, (2000, 900))
    assert cover.has((900, 900), (1050, 500))
    assert not cover.warnings
    strip = f"<Placemark>{tags(leftExtend=90)}<LineString>{coordinates(A, B)}</LineString>"
    alone = Cover({"template.kml": wpml(strip + "</Placemark>")})
    assert alone.has((0, 1090), (1000, 1090))
    assert "no waylines.wpml" in alone.warnings


def test_dji_turns_leave_the_straight_legs():
    cut = wayline(A, B, C, waypointTurnMode="coordinateTurn", waypointTurnDampingDist=200)
    assert Cover({"waylines.wpml": wpml(cut)}).has((800, 1000), (1000, 800))
    smooth = wayline(HOME, A, B, C, waypointTurnMode="toPointAndPassWithContinuityCurvature")
    cover = Cover({"waylines.wpml": wpml(smooth)})
    assert cover.has((500, 1125))
    assert "estimated" in cover.warnings


def test_dji_files_are_told_from_other_kml():
    assert dji.is_dji(["wpmz/template.kml"])
    assert dji.is_dji_document(wpml())
    assert not dji.is_dji(["template.kml", "doc.kml"])
    assert not dji.is_dji_document("<kml><name>wpml</name></kml>")


def rows(*points, form="{} {}"):
    return "".join(form.format(*lat_lon(point)) + "\r\n" for point in points)


@pytest.mark.parametrize("decimal", ".,")
@pytest.mark.parametrize(
    "header", ["#saved by Mission Planner 1.3.80\n", "#saved\xa0by APM Planner\n", ""]
)
def test_mission_planner_files_are_known_by_their_header_or_name(header, decimal):
    def read(body, name):
        return Cover(header + body.replace(".", decimal), None if header else name)

    polygon, fence = read(rows(A, B, C, A), "a.POLY"), read(rows(D, A, B, C, A), "a.fen")
    rally = read(rows(A, B, form="RALLY\t{}\t{}\t100\t0\t0\t0"), "a.ral")
    assert [cover.has((900, 900)) for cover in (polygon, fence, rally)] == [True, True, False]
    assert (fence.has(D), fence.has(C, D)) == (True, False)
    assert (rally.has(A), rally.has(B), rally.has(A, B)) == (True, True, False)


def test_an_osmosis_polygon_is_not_taken_for_mission_planners():
    assert not mission_planner.recognises("cornwall\n1\n  -5.5 50.2\n", "cornwall.poly")


EVERYTHING = [*go(A), step(82, B), step(36, C, 90), step(18, D, 1, 0, 90), step(177, None, 1, 2)]


@pytest.mark.parametrize("write", [wpl, plan])
def test_a_damaged_mission_is_read_or_refused(write):
    for data in mutants(write(*EVERYTHING, RTL).encode()):
        with contextlib.suppress(Invalid):
            assert read_shapes(data, 100_000).geometry["geometries"]


async def test_every_position_of_a_flight_finds_its_tile_offline(start_process, upstream, tmp_path):
    node, path = await start_process(), tmp_path / "patrol.waypoints"
    far, orbit, last = (0, 3000), (3000, 3000), (3000, -1000)
    steps = [step(22), *go(far), step(18, orbit, 1, 0, 600), *go(last), step(177, None, 2, 1), RTL]
    path.write_text(wpl(*steps))
    ended = await node.command("prefetch", path, "--zoom", "16", "--buffer", "50m")
    assert ended.returncode == 0, ended.stderr
    upstream.stop()

    # The vehicle steers for each goal in turn at 20 m a step, and turns at most 30° a step.
    lap = [far, *around(orbit, 600, range(270, 811, 10)), last]
    x, y, heading, flown = 0, 0, 0, set()
    for goal in itertools.chain(lap, lap, [HOME]):
        while math.dist((x, y), goal) > 45:
            error = math.remainder(math.atan2(goal[0] - x, goal[1] - y) - heading, math.tau)
            heading += max(-math.pi / 6, min(math.pi / 6, error))
            x, y = x + 20 * math.sin(heading), y + 20 * math.cos(heading)
            flown.add(mercantile.tile(*reversed(lat_lon((x, y))), 16))
    assert len(flown) > 50
    for column, row, z in flown:
        answer = await node.tile(z, column, row)
        assert (answer.status, answer.body) == (200, upstream.tile(z, column, row))
    column, row, z = mercantile.tile(*reversed(lat_lon((1500, 2400))), 16)
    assert (await node.tile(z, column, row)).status != 200
