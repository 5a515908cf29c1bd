"""The devices table. Every change to a device is also an event."""

import json
import uuid
from sqlite3 import Connection
from typing import Any

from msgspec import Struct

from satcached.base.errors import Conflict
from satcached.station.rows import Feed, insert, query_of, update
from satcached.store.db.queries import Query

MAX_DEVICES = 1000
TABLE = "fleet_devices"
EVENTS = Feed("fleet_events", "event_at", "event_id", keep=20_000)

# The kind of event that a change to each column makes; `last_seen_at` makes none.
_KINDS = {
    "display_name": "display_name",
    "address": "address",
    "trusted": "trust",
    "reachable": "reachability",
    **dict.fromkeys(("owner", "location", "notes"), "metadata"),
    **dict.fromkeys(("peers", "upstream"), "service"),
    **dict.fromkeys(("reported_name", "mdns_name", "host_name"), "name"),
    **dict.fromkeys(("node_id", "version", "tileset", "tiles", "jobs_ready"), "observation"),
}


class Device(Struct):
    seq: int
    id: str
    display_name: str | None
    address: str | None
    trusted: bool
    owner: str | None
    location: str | None
    notes: str | None
    node_id: str | None
    version: str | None
    tileset: str | None
    tiles: int | None
    jobs_ready: int | None
    peers: str | None
    upstream: str | None
    reported_name: str | None
    mdns_name: str | None
    host_name: str | None
    reachable: bool | None
    last_seen_at: str | None
    created_at: str
    updated_at: str

    @property
    def name(self) -> str:
        return self.display_name or self.reported_name or self.mdns_name or self.address or self.id


class Event(Struct):
    event_id: str
    device_id: str
    event_at: str
    kind: str
    summary: str
    details: Any

    def __post_init__(self) -> None:
        self.details = json.loads(self.details)


def matching(condition: str = "1", *parameters: object) -> Query[Device]:
    return query_of(Device, f"SELECT * FROM {TABLE} WHERE {condition} ORDER BY seq", *parameters)


def by_id(device_id: str) -> Query[Device]:
    sql = f"SELECT * FROM {TABLE} WHERE id = ?"
    return query_of(Device, sql, device_id, not_found=f"There is no device {device_id}.")


def where(db: Connection, condition: str = "1", *parameters: object) -> list[Device]:
    return matching(condition, *parameters).all(db)


def get(db: Connection, device_id: str) -> Device:
    return by_id(device_id).one(db)


def create(
    db: Connection, now: str, values: dict[str, Any], device_id: str | None = None
) -> Device:
    if db.execute(f"SELECT count(*) FROM {TABLE}").fetchone()[0] >= MAX_DEVICES:
        raise Conflict(f"There are {MAX_DEVICES:,} devices already; delete some.")
    device_id = device_id or str(uuid.uuid4())
    insert(db, TABLE, id=device_id, created_at=now, updated_at=now)
    _record(db, device_id, now, "created", "The device was added", {})
    return change(db, get(db, device_id), now, values)


def change(db: Connection, device: Device, now: str, values: dict[str, Any]) -> Device:
    changed = {name: value for name, value in values.items() if getattr(device, name) != value}
    if (address := changed.get("address")) and (other := where(db, "address = ?", address)):
        raise Conflict(f"Device {other[0].id} has the address {address}.")
    by_kind: dict[str, dict[str, Any]] = {}
    for name in filter(_KINDS.__contains__, changed):
        before_and_after = {"from": getattr(device, name), "to": changed[name]}
        by_kind.setdefault(_KINDS[name], {})[name] = before_and_after
    for kind, details in by_kind.items():
        summary = ", ".join(
            f"{name} is now {json.dumps(changed[name], ensure_ascii=False)}" for name in details
        )
        _record(db, device.id, now, kind, summary[:300], details)
    if changed:
        update(db, TABLE, device.id, updated_at=now if by_kind else device.updated_at, **changed)
    return get(db, device.id)


def delete(db: Connection, device: Device, now: str) -> None:
    db.execute(f"DELETE FROM {TABLE} WHERE id = ?", (device.id,))
    db.execute("DELETE FROM fleet_deliveries WHERE device_id = ?", (device.id,))
    _record(db, device.id, now, "deleted", f"{device.name} was deleted", {})


def _record(
    db: Connection, device_id: str, now: str, kind: str, summary: str, details: Any
) -> None:
    what = {"kind": kind, "summary": summary, "details": json.dumps(details)}
    insert(db, EVENTS.table, event_id=EVENTS.next_id(db), device_id=device_id, event_at=now, **what)
