"""What a layer's encoding of heights is, from what its config says and what its source states."""

import contextlib
import functools
from collections.abc import Mapping
from typing import NamedTuple

import msgspec

from satcached.base.errors import ConfigError
from satcached.config.settings import UpstreamConfig

ENCODING_HEADER = "X-Height-Encoding"  # a satcached sends it with each tile of heights
CUSTOM = "custom"  # MapLibre's name for an encoding with factors of its own
# Other values are not about heights: vector tiles use the same key for "mvt".
_NAMES = {"terrarium": "terrarium", "mapbox": "mapbox", "terrainrgb": "mapbox", CUSTOM: CUSTOM}


class HeightEncoding(NamedTuple):
    """A layer's encoding, if it holds heights, and why the config is wrong about it, if it is."""

    name: str | None
    conflict: str | None = None

    def checked(self) -> str | None:
        """The name. Raises ConfigError if there is a conflict."""
        if self.conflict:
            raise ConfigError(self.conflict)
        return self.name


@functools.lru_cache(maxsize=16)  # each tile that is read from a file asks this
def encoding_of(configured: str | None, stated: str | None) -> HeightEncoding:
    name = None if stated == CUSTOM else stated or configured
    if configured in (None, name):
        return HeightEncoding(name)
    return HeightEncoding(
        name,
        f'upstream.encoding is "{configured}", but the source of the tiles states "{stated}", so '
        "the heights would be wrong. Remove `encoding` from the config.",
    )


def configured_encoding(config: UpstreamConfig) -> str | None:
    """That of the config or of its preset. Raises ConfigError if they differ."""
    own: str | None = getattr(config, "encoding", None)  # [upstream] has no such key
    if config.preset is None:
        return own
    from satcached.sources import presets

    return encoding_of(own, presets.find(config.preset).encoding).checked()


def encoding_named(value: object) -> str | None:
    """Our name for the value of a source's `encoding` field."""
    return _NAMES.get("".join(filter(str.isalpha, value.lower()))) if type(value) is str else None


def stated_encoding(metadata: Mapping[str, str]) -> str | None:
    """What the MBTiles metadata of a file or a store states. Some tools put it in `json`."""
    if "encoding" not in metadata and '"encoding"' in metadata.get("json", ""):
        with contextlib.suppress(ValueError, RecursionError):
            return encoding_named(msgspec.json.decode(metadata["json"], type=dict).get("encoding"))
    return encoding_named(metadata.get("encoding"))
