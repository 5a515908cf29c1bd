import itertools
import json
import math
import random

import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from satcached.geo import cover as covering
from satcached.geo.area import Area
from satcached.geo.cover import cover, covers
from satcached.geo.envelopes import thin
from satcached.geo.track import Track
from satcached.shapes.collector import ShapeCollector
from satcached.shapes.reading import read_shapes
from tests.support.geometry import area_of, degrees, seeded, tiles_of


def recording(seed, count, lon=-5.5, lat=50, wander=0.02):
    """Steps of 3 m with 1 m of noise. It sometimes stands still, turns back or jumps."""
    rng, heading = random.Random(seed), 1.5
    for _ in range(count):
        heading += rng.gauss(0, wander) + math.pi * (rng.random() < wander / 20)
        step = 3e-5 * rng.choices([0, 1, 30], [0.1, 1, wander / 20])[0]
        lon, lat = lon + step * math.sin(heading), lat + step * math.cos(heading)
        yield lon + rng.gauss(0, 1e-5), lat + rng.gauss(0, 1e-5)


@seeded
@given(st.integers(0, 999), degrees(-84, 84), st.sampled_from([0.01, 0.5]), st.integers(20, 400))
def test_every_step_lies_in_an_envelope_so_no_zoom_loses_a_tile(seed, lat, wander, budget):
    path = list(recording(seed, 600, lat=lat, wander=wander))
    ((kept, envelopes),), _ = thin([Track(path)], budget, 0)
    assert len(kept) + 5 * len(envelopes) <= budget
    boxes = shapely.polygons(envelopes)
    kept_steps = set(itertools.pairwise(kept))
    steps = [step for step in itertools.pairwise(path) if step not in kept_steps]
    assert shapely.covers(boxes[:, None], shapely.linestrings(steps)).any(axis=0).all()


@pytest.mark.parametrize("kind", ["LineString", "MultiPoint", "Polygon"])
@pytest.mark.parametrize(("z", "buffer_m"), [(22, 0), (17, 0), (19, 50)])
def test_a_thinned_file_has_all_its_tiles_and_few_more(monkeypatch, kind, z, buffer_m):
    monkeypatch.setattr("satcached.shapes.collector.MAX_KEPT_POSITIONS", 400)
    path = [list(position) for position in recording(3, 2000)]
    shape = {"type": kind, "coordinates": [[*path, [-5.5, 50.01]]] if kind == "Polygon" else path}
    file = json.dumps(shape).encode()
    thinned = read_shapes(file, len(file), max_zoom=z, buffer_m=buffer_m).geometry
    assert len(shapely.get_coordinates(shapely.geometry.shape(thinned))) <= 400
    exact, found = (cover(Area.from_geojson(each, buffer_m), z) for each in (shape, thinned))
    assert tiles_of(exact) <= tiles_of(found)
    assert z == 22 or len(tiles_of(found)) <= len(tiles_of(exact)) * 1.05


def test_a_track_is_thinned_across_longitude_180(monkeypatch):
    monkeypatch.setattr("satcached.shapes.collector.MAX_KEPT_POSITIONS", 200)
    path = [(math.remainder(lon, 360), lat) for lon, lat in recording(1, 1000, lon=179.995)]
    collector = ShapeCollector()
    collector.add_line(path)
    area = Area.from_geojson({"type": "GeometryCollection", "geometries": collector.geometries})
    assert 179.99 < area.box.west < 180 and -180 < area.box.east < -179.9
    assert tiles_of(cover(area_of("MultiPoint", path), 20)) <= tiles_of(cover(area, 20))


def test_a_posted_track_with_too_many_bands_is_thinned_and_not_refused(monkeypatch):
    monkeypatch.setattr(covering, "MAX_WORK", covering.MAX_WORK // 40)
    monkeypatch.setattr(covering, "MAX_FIXED_WORK", covering.MAX_WORK)
    area = area_of("LineString", list(recording(2, 2500)), 20)
    spans, exact = covers(area, 16, 16)
    needed = tiles_of(cover(area, 16))
    assert exact and needed <= tiles_of(spans)
    assert len(tiles_of(spans)) <= len(needed) * 1.08
