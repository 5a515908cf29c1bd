"""Our own parsers either succeed, or refuse with an error of ours."""

import contextlib
import itertools
import json
import random

import pytest

from satcached.api.server.transport.framing import RequestReader, Unreadable
from satcached.base.errors import BadTile, ConfigError, Invalid
from satcached.base.jsontext import load_json
from satcached.config import config_file
from satcached.jobs.planning.plan import AreaSpec, make_plan
from satcached.media import media
from tests.config.test_config import EXAMPLE
from tests.support import tiles
from tests.support.mutation import mutants
from tests.support.wire import request

SHAPE = {"type": "Polygon", "coordinates": [[[1, 2], [3.5, 2], [3, 4], [1, 2]]], "n": ['\\"[', {}]}


def cut_into_requests(packets):
    reader, found = RequestReader(), []
    try:
        for packet in packets:
            reader.feed(packet)
            while reader.has_more:
                if reader.in_body:
                    found[-1] += reader.next_body_part()
                elif head := reader.next_head():
                    found.append(head)
                else:
                    break
    except Unreadable as refusal:
        return [*(found[:-1] if reader.in_body else found), refusal.status]
    return found


def test_requests_are_cut_the_same_however_they_arrive():
    chunks = b"3\r\n\n\r\n\r\n0\r\nT: 1\r\n\r\n"
    sent = [request("/a"), request("/b", "Content-Length: 4", body=b"\r\n\r\n")]
    sent += [request("/c", "Transfer-Encoding: chunked", body=chunks), request("/d")]
    assert cut_into_requests([b"".join(sent)]) == sent
    for stream in mutants(b"".join(sent)):
        cuts = sorted(random.Random(stream).choices(range(len(stream) + 1), k=30))
        packets = [stream[a:b] for a, b in itertools.pairwise([0, *cuts, len(stream)])]
        assert cut_into_requests(packets) == cut_into_requests([stream]), stream


@pytest.mark.parametrize("kind", ["JPEG", "PNG", "WEBP", "vector", "gzipped"])
def test_tiles(kind):
    whole = tiles.noise(kind) if kind.isupper() else tiles.vector(gzipped=kind == "gzipped")
    for data in mutants(whole):
        with contextlib.suppress(BadTile):
            assert media.check(data).media is media.sniff(data)


def test_json_and_geojson():
    for data in mutants(json.dumps(SHAPE).encode()):
        with contextlib.suppress(Invalid):
            document = load_json(data)
            assert document == json.loads(data)
            assert make_plan(AreaSpec(geometry=document), 0, 6).tiles_total >= 7


def test_config_files(tmp_path):
    path = tmp_path / "fuzz.toml"
    lines = [line.partition("  #")[0] for line in EXAMPLE.read_text().splitlines()]
    for data in mutants("\n".join(line for line in lines if line[:1] != "#").encode()):
        path.write_bytes(data)
        with contextlib.suppress(ConfigError):
            assert config_file.load(path).store.max_size > 0
