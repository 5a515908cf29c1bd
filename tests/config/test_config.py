import re
from pathlib import Path

import pytest

from satcached.base.errors import ConfigError
from satcached.config import config_file
from satcached.config.settings import LayerConfig, UpstreamConfig
from satcached.config.units import Duration, Rate, Size

EXAMPLE = Path(__file__).parents[2] / "config.example.toml"
CLEAN = '[store]\npath = "carte é.mbtiles"\nmax_size = "2GB"\n'


def test_the_example_loads_and_names_every_key(tmp_path):
    assert config_file.load(EXAMPLE).store.max_size == 8e9
    everything = tmp_path / "all.toml"
    everything.write_text(re.sub(r"(?m)^# (\w+ = |\[[\w.]+\]$)", r"\1", EXAMPLE.read_text()))
    config_file.load(everything)
    tables = dict(re.findall(r"(?ms)^\[([\w.]+)\](.*?)(?=^\[|\Z)", everything.read_text()))
    for name, section in config_file.SECTIONS.items():
        assert set(re.findall(r"(?m)^(\w+) = ", tables[name])) == set(section.__struct_fields__)
    examples = tables["layers.chart"] + tables["layers.best"]  # a stack takes no source
    own_keys = set(LayerConfig.__struct_fields__) - set(UpstreamConfig.__struct_fields__)
    assert set(re.findall(r"(?m)^(\w+) = ", examples)) == own_keys


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ('[store]\nmax_sise = "1GB"', ["store.max_sise", "`max_size`"]),
        ('[stor]\nmax_size = "1GB"', ["`stor`", "`store`"]),
        ('[link]\nrate = "50kb/s"', ["link.rate", '"50kB/s"']),
        ("[store]\nmax_size = 5", ["store.max_size", '"200MB"']),
        ("[store]\nmax_size = 8GB", ["line 2", "quotes"]),
        ('[store]\nmax_size =\u00a0"8GB"', ["line 2", "no-break space"]),
        ('[auth]\ntiles = "anyon"', ["auth.tiles", '"anyone"']),
        ('[store]\nrate = "1kB/s"', ["under [link]"]),
        ("[link]\nrequests_per_second = nan", ["link.requests_per_second"]),
        ('[server]\nlisten = "8470"', ["server.listen", "127.0.0.1:8470"]),
    ],
)
def test_a_mistake_is_named_with_its_file_and_its_cure(tmp_path, text, said):
    path = tmp_path / "my.toml"
    path.write_text(text)
    with pytest.raises(ConfigError) as refusal:
        config_file.load(path)
    assert [part for part in [str(path), *said] if part not in str(refusal.value)] == []


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_any_unicode_and_line_end_reads_the_same(tmp_path, encoding):
    path = tmp_path / "my.toml"
    path.write_text(CLEAN, encoding=encoding, newline="\r\n")
    store = config_file.load(path).store
    assert (store.path, store.max_size) == (tmp_path / "carte é.mbtiles", 2e9)


def test_units():
    assert [Size.parse(text) for text in ("8GB", "1.5 KiB", "0")] == [8e9, 1536, 0]
    assert Rate.parse("400kbit/s") == Rate.parse("50kB/s") == 50_000
    assert Duration.parse("30d") == 30 * 86400


@pytest.mark.parametrize(
    ("written", "said"),
    [
        ("[layers]\nurl = 'x'", "such as \\[layers.chart\\]"),
        ("[layers.default]", "under \\[upstream\\]"),
        ("[layers.'a/b']", "letters, digits"),
        ("[layers.tiles]", "the same file"),
        ("[layers.a]\nmax_size = '1kB'", "`layers.a.max_size` must be at least"),
        ("[layers.a]\nbounds = [0, 5, 1, 4]", "`layers.a.bounds`"),
        ("[layers.a]\nmin_zoom = 5\nmax_zoom = 4", "`layers.a.min_zoom`"),
        ("[layers.a]\nread_only = true", "`layers.a.path` is needed"),
        ("[upstream]\nencoding = 'mapbox'", "under \\[layers.NAME\\]"),
        ("[station]\narea_layers = ['chart']", "no layer 'chart'"),
    ],
)
def test_a_bad_layer_is_refused_by_name(tmp_path, written, said):
    (tmp_path / "satcached.toml").write_text(written)
    with pytest.raises(ConfigError, match=said):
        config_file.load(tmp_path / "satcached.toml")
