"""Deletes records of absent tiles when they may be wrong."""

from collections.abc import Sequence
from sqlite3 import Connection

from msgspec import Struct

from satcached.geo.extent import Extent
from satcached.geo.keys import key_of, tile_of
from satcached.geo.tile import Tile
from satcached.store.db import state


class AbsenceRules(Struct, frozen=True):
    """The settings that make a tile count as absent, whatever the upstream has."""

    extent: Extent
    answers: str  # a digest of the settings that turn an answer into "absent"


def forget(db: Connection, tiles: Sequence[Tile] | None) -> None:
    """With None, deletes all of them."""
    if tiles is None:
        db.execute("DELETE FROM absent")
    else:
        db.executemany("DELETE FROM absent WHERE key = ?", [(key_of(tile),) for tile in tiles])


def follow_rules(db: Connection, rules: AbsenceRules) -> None:
    """Deletes the records that earlier settings may have caused."""
    before = state.load(db, "absence_rules", AbsenceRules)
    if before == rules:
        return
    if before and before.answers and before.answers != rules.answers:
        forget(db, None)
    elif before and before.extent != rules.extent:
        old, new = before.extent.contains, rules.extent.contains
        db.create_function("is_new", 1, lambda key: new(tile_of(key)) and not old(tile_of(key)))
        db.execute("DELETE FROM absent WHERE is_new(key)")
    state.save(db, "absence_rules", rules)
