"""Asking a node about itself, and matching what it says to a device."""

import contextlib
from sqlite3 import Connection
from typing import Annotated, Any, NamedTuple

from msgspec import Meta, Struct

from satcached.base.errors import SatcachedError
from satcached.nodes.fleet import FleetClient
from satcached.station.fleet import addresses, devices
from satcached.station.fleet.devices import Device

Word = Annotated[str, Meta(max_length=500)]
Count = Annotated[int, Meta(ge=0, le=2**53)]


class _Health(Struct):
    node_id: Word
    version: Word


class _Report(Struct):
    name: Word
    tileset: Word | None
    tiles: Count
    jobs_ready: Count
    peers: Annotated[list[Word], Meta(max_length=1100)]
    upstream: Word | None


class _Enveloped(Struct):
    data: _Report


class Observation(NamedTuple):
    address: str
    values: dict[str, Any]  # empty if nothing answered
    remark: str | None = None


async def observe(caller: FleetClient, address: str, *, trusted: bool) -> Observation:
    """Asks a node about itself. Its health is public, but what it holds may need a token."""
    try:
        health = await caller.status(address, "/healthz", _Health, trusted=False)
    except SatcachedError as error:
        return Observation(address, {}, str(error))
    values: dict[str, Any] = {"node_id": health.node_id, "version": health.version}
    try:
        path = "/tiles/metadata/node"
        report = (await caller.status(address, path, _Enveloped, trusted=trusted)).data
    except SatcachedError as error:
        return Observation(address, values, str(error) if trusted else "Approve it to learn more.")
    peers = []
    for url in report.peers:
        with contextlib.suppress(ValueError):
            peers.append(addresses.of_url(url))
    values |= {
        name: getattr(report, name) for name in ("tileset", "tiles", "jobs_ready", "upstream")
    }
    values |= {"reported_name": report.name, "peers": " ".join(peers) or None}
    return Observation(address, values)


def record(db: Connection, now: str, seen: Observation, gone: set[str | None]) -> Device | None:
    """`gone` holds the addresses whose known device did not answer there in this run."""
    device = next(iter(devices.where(db, "address = ?", seen.address)), None)
    if not seen.values:
        return device and devices.change(db, device, now, {"reachable": False})
    values = seen.values | {"address": seen.address, "reachable": True, "last_seen_at": now}
    if device and device.node_id not in (None, values["node_id"]):
        devices.change(db, device, now, {"address": None, "reachable": False, "trusted": False})
        device = None  # another node has its address now
    if device is None:
        same_node = devices.where(db, "node_id = ?", values["node_id"])
        device = next((d for d in same_node if d.address is None or d.address in gone), None)
        values["trusted"] = False  # an id can be faked, so a new address needs a new approval
    return devices.change(db, device, now, values) if device else devices.create(db, now, values)
