"""Where the pixels of an import's tiles came from. An export has this in its metadata."""

import itertools
from bisect import bisect_right
from collections.abc import Callable, Iterable, Mapping
from typing import Annotated

import msgspec
from msgspec import Meta, Struct

from satcached.base.errors import Invalid
from satcached.store.tiles.provenance import Provenance

METADATA_NAME = "satcached_sources"
MAX_SOURCES = 250
MAX_RUNS = 10_000  # of about 15 bytes each

_Rise = Annotated[int, Meta(ge=0, le=2**53)]
_Places = Annotated[list[Annotated[int, Meta(ge=0)]], Meta(max_length=MAX_SOURCES)]


class TileSources(Struct, omit_defaults=True):
    """Some sources. With no `runs`, every tile is of all of them.

    A run is the rise of its first key, and its tiles' sources as places in the list. It lasts
    until the next begins. The first run counts from 0.
    """

    sources: Annotated[list[Provenance], Meta(min_length=1, max_length=MAX_SOURCES)]
    runs: Annotated[list[tuple[_Rise, _Places]], Meta(max_length=MAX_RUNS)] = []

    def __post_init__(self) -> None:
        if any(place >= len(self.sources) for _, places in self.runs for place in places):
            raise ValueError("a run names a source that is not listed")

    def finder(self) -> Callable[[int], list[Provenance]]:
        """A function that gives the sources of the tile with a key."""
        if not self.runs:
            return lambda key: self.sources
        keys = list(itertools.accumulate(rise for rise, _ in self.runs))
        found = [[], *([self.sources[place] for place in places] for _, places in self.runs)]
        return lambda key: found[bisect_right(keys, key)]


def summarize(tiles: Iterable[tuple[int, list[Provenance]]]) -> TileSources | None:
    """`tiles` are in key order. Those beyond the limits get no source, and never a wrong one."""
    places: dict[Provenance, int] = {}
    runs: list[tuple[int, list[int]]] = []
    last_key, last_sources = 0, list[Provenance]()
    for key, sources in tiles:
        if sources == last_sources:
            continue
        if len(runs) + 1 == MAX_RUNS or len({*places, *sources}) > MAX_SOURCES:
            runs.append((key - last_key, []))
            break
        runs.append((key - last_key, [places.setdefault(each, len(places)) for each in sources]))
        last_key, last_sources = key, sources
    return TileSources(list(places), runs) if places else None


def read(metadata: Mapping[str, str]) -> TileSources | None:
    if METADATA_NAME not in metadata:
        return None
    try:
        return msgspec.json.decode(metadata[METADATA_NAME], type=TileSources)
    except (ValueError, RecursionError) as error:
        raise Invalid(f"its metadata `{METADATA_NAME}` is damaged ({error})") from None
