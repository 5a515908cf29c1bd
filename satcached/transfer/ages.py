"""How old an export's tiles are. It is in the file's metadata, which other tools pass over."""

import itertools
from bisect import bisect_right
from collections.abc import Callable, Iterable, Mapping
from typing import Annotated, Literal, NamedTuple

import msgspec
from msgspec import Meta, Struct

from satcached.base.errors import Invalid

METADATA_NAME = "satcached_ages"
MAX_RUNS = 20_000  # of about 10 bytes each
MAX_TIME_MS = 2**48

_Rise = Annotated[int, Meta(ge=0, le=2**53)]
_Change = Annotated[int, Meta(ge=-MAX_TIME_MS, le=MAX_TIME_MS)]


class TileAge(NamedTuple):
    """What a store knows of the past of one tile."""

    key: int
    checked_at: float  # when its source last confirmed it
    is_imported: bool  # it is not of the store's tile set: a survey, say


class TileAges(Struct):
    """Runs of tiles of one age, in key order. Each lasts until the next begins.

    A run is the rise of its first key, the change of its time in milliseconds, and 1 if its tiles
    were imported. The first run counts from 0.
    """

    runs: Annotated[
        list[tuple[_Rise, _Change, Literal[0, 1]]], Meta(min_length=1, max_length=MAX_RUNS)
    ]

    def finder(self) -> Callable[[int], TileAge]:
        """A function that gives the age of the tile with a key."""
        rises, changes, imported = zip(*self.runs, strict=True)
        keys, times = list(itertools.accumulate(rises)), list(itertools.accumulate(changes))

        def find(key: int) -> TileAge:
            run = max(0, bisect_right(keys, key) - 1)
            return TileAge(key, max(0, times[run]) / 1000, bool(imported[run]))

        return find


def summarize(tiles: Iterable[TileAge], most: int = MAX_RUNS) -> TileAges:
    """`tiles` are in key order. Where their times must share a run, it has the oldest."""
    runs: list[TileAge] = []
    step_s = 0.001
    for tile in tiles:
        _append(runs, tile, step_s)
        while len(runs) > most:
            finer, runs, step_s = runs, [], 2 * step_s
            for run in finer:
                _append(runs, run, step_s)
    times_ms = [0, *(int(run.checked_at * 1000) for run in runs)]
    keys = [0, *(run.key for run in runs)]
    return TileAges(
        [
            (keys[n + 1] - keys[n], times_ms[n + 1] - times_ms[n], 1 if run.is_imported else 0)
            for n, run in enumerate(runs)
        ]
    )


def _append(runs: list[TileAge], new: TileAge, step_s: float) -> None:
    """It joins the last run if their times round alike. The last resort is one run for all."""
    if not 0 <= new.checked_at <= MAX_TIME_MS / 1000:
        new = new._replace(checked_at=0)
    last = runs[-1] if runs else None
    if last is None or last.checked_at // step_s != new.checked_at // step_s:
        runs.append(new)
    elif last.is_imported == new.is_imported or step_s > MAX_TIME_MS:
        is_imported = last.is_imported and new.is_imported
        runs[-1] = TileAge(last.key, min(last.checked_at, new.checked_at), is_imported)
    else:
        runs.append(new)


def read(metadata: Mapping[str, str]) -> TileAges | None:
    if METADATA_NAME not in metadata:
        return None
    try:
        return msgspec.json.decode(metadata[METADATA_NAME], type=TileAges)
    except (ValueError, RecursionError) as error:
        raise Invalid(f"its metadata `{METADATA_NAME}` is damaged ({error})") from None
