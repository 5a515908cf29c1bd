"""/api/v1/devices"""

import uuid
from datetime import datetime
from sqlite3 import Connection
from typing import Annotated, Any

from aiohttp import web
from msgspec import UNSET, Meta, Struct, UnsetType

from satcached.api.server.bodies import LARGE_BODY
from satcached.api.server.error_formats import V1
from satcached.api.server.routing import Call, FeatureRoutes
from satcached.base.clock import timestamp
from satcached.station.fleet import addresses, devices
from satcached.station.fleet.devices import EVENTS, MAX_DEVICES, Device, Event
from satcached.station.fleet.registry import Registry, State

routes = FeatureRoutes[Registry](V1, "Fleet")

ALL = "/api/v1/devices"
ONE = ALL + "/{id}"
LAST_SECOND = 253_402_300_799  # in the year 9999

Name = Annotated[str, Meta(max_length=200)]


class Metadata(Struct, forbid_unknown_fields=True):
    owner: Name | None = None
    location: Name | None = None
    notes: Annotated[str, Meta(max_length=2000)] | None = None


class DeviceFields(Struct, kw_only=True):
    """In an update, `address` and `trusted` stay if they are left out; the rest become null."""

    display_name: Name | None = None
    metadata: Metadata | None = None
    address: Annotated[str, Meta(max_length=300)] | UnsetType | None = UNSET
    trusted: bool | UnsetType = UNSET


class ImportedDevice(DeviceFields, kw_only=True):
    id: uuid.UUID | None = None


class DeviceImport(Struct):
    devices: Annotated[list[ImportedDevice], Meta(max_length=MAX_DEVICES)]


class DeviceCounts(Struct):
    created: int = 0
    updated: int = 0


class DeviceView(Struct):
    id: str
    display_name: str | None
    name: str
    metadata: Metadata
    address: str | None
    trusted: bool
    reachable: bool | None
    version: str | None
    tileset: str | None
    tiles: int | None
    jobs_ready: int | None
    last_seen_at: str | None
    created_at: str
    updated_at: str
    state: State
    state_age_s: int | None
    last_seen_age_s: int | None
    figures_age_s: int | None
    figures_current: bool


class DeviceExport(Struct):
    devices: list[DeviceView]


class DevicePage(DeviceExport):
    cursor: str | None


class DevicePaging(Struct):
    limit: Annotated[int, Meta(ge=1, le=200)] = 50
    cursor: Annotated[int, Meta(ge=0, le=2**53)] = 0


class NameCandidate(Struct):
    name: str
    source: str
    observed_at: str | None


class EventPaging(Struct):
    limit: Annotated[int, Meta(ge=1, le=100)] = 50
    cursor: str | None = None


class EventFilter(EventPaging):
    since: Annotated[datetime, Meta(tz=True)] | None = None


class EventPage(Struct, omit_defaults=True):
    events: list[Event]
    cursor: str | None = None


@routes.add("GET", ALL)
async def list_devices(call: Call, registry: Registry, query: DevicePaging) -> DevicePage:
    """Devices, oldest first."""
    found = await call.db.query(devices.matching("seq > ?", query.cursor))
    page = found[: query.limit]
    cursor = str(page[-1].seq) if len(found) > query.limit else None
    return DevicePage([_view(registry, device) for device in page], cursor)


@routes.add("POST", ALL, status=201)
async def create_device(call: Call, registry: Registry, body: DeviceFields) -> DeviceView:
    """Add a device by hand."""
    made = await registry.write(lambda db, now: devices.create(db, now, _values(body)))
    return _view(registry, made)


@routes.add("GET", ALL + "/export")
async def export_devices(call: Call, registry: Registry) -> DeviceExport:
    """Every device, in the form that import takes."""
    found = await call.db.query(devices.matching())
    return DeviceExport([_view(registry, device) for device in found])


@routes.add("POST", ALL + "/import", max_body=LARGE_BODY)
async def import_devices(call: Call, registry: Registry, body: DeviceImport) -> DeviceCounts:
    """Create or update devices, matched by id or else by address: all of them, or none."""

    def write(db: Connection, now: str) -> DeviceCounts:
        counts = DeviceCounts()
        for given in body.devices:
            key, address = str(given.id) if given.id else None, _values(given).get("address")
            known = devices.where(db, "id = ?", key) or devices.where(db, "address = ?", address)
            if known:
                devices.change(db, known[0], now, _values(given, known[0]))
                counts.updated += 1
            else:
                devices.create(db, now, _values(given), key)
                counts.created += 1
        return counts

    return await registry.write(write)


@routes.add_plain("GET", ALL + "/changes")
async def device_changes(call: Call, query: EventFilter) -> EventPage:
    """What has changed about any device, newest first."""
    since = timestamp(max(0, min(query.since.timestamp(), LAST_SECOND))) if query.since else ""
    return await _events(call, query, "event_at >= ?", since)


@routes.add("GET", ONE)
async def get_device(call: Call, registry: Registry) -> DeviceView:
    """One device."""
    return _view(registry, await _device(call))


@routes.add("PUT", ONE)
async def update_device(call: Call, registry: Registry, body: DeviceFields) -> DeviceView:
    """Replace a device's name and metadata; approve it with `trusted`."""

    def write(db: Connection, now: str) -> Device:
        device = devices.get(db, call.uuid())
        return devices.change(db, device, now, _values(body, device))

    return _view(registry, await registry.write(write))


@routes.add("DELETE", ONE, status=204, produces="")
async def delete_device(call: Call, registry: Registry) -> web.Response:
    """Forget a device."""
    await registry.write(lambda db, now: devices.delete(db, devices.get(db, call.uuid()), now))
    return web.Response(status=204)


@routes.add_plain("GET", ONE + "/name-candidates")
async def name_candidates(call: Call) -> list[NameCandidate]:
    """The names that a device has been seen with."""
    device = await _device(call)
    names = {"mdns": device.mdns_name, "host": device.host_name, "reported": device.reported_name}
    return [NameCandidate(name, how, device.last_seen_at) for how, name in names.items() if name]


@routes.add_plain("GET", ONE + "/history")
async def device_history(call: Call, query: EventPaging) -> EventPage:
    """What has changed about one device, newest first."""
    return await _events(call, query, "device_id = ?", (await _device(call)).id)


async def _device(call: Call) -> Device:
    return await call.db.query_one(devices.by_id(call.uuid()))


async def _events(call: Call, query: EventPaging, condition: str, value: str) -> EventPage:
    page = await EVENTS.page(call.db, Event, query.cursor, query.limit, condition, value)
    return EventPage(*page)


def _values(given: DeviceFields, known: Device | None = None) -> dict[str, Any]:
    texts = {"display_name": given.display_name}
    texts |= {name: getattr(given.metadata, name, None) for name in Metadata.__struct_fields__}
    values: dict[str, Any] = {name: (text or "").strip() or None for name, text in texts.items()}
    if given.address is not UNSET:
        values["address"] = addresses.checked(given.address, "address") if given.address else None
        if known and values["address"] != known.address:
            values |= {"trusted": False, "node_id": None}  # the approval was for the old address
            values["reachable"] = None
    return values | ({} if given.trusted is UNSET else {"trusted": given.trusted})


def _view(registry: Registry, device: Device) -> DeviceView:
    values = {name: getattr(device, name, None) for name in DeviceView.__struct_fields__}
    metadata = Metadata(device.owner, device.location, device.notes)
    shown: dict[str, Any] = values | {
        "metadata": metadata,
        "trusted": registry.is_trusted(device),
        **registry.contacts.presence(device)._asdict(),
    }
    return DeviceView(**shown)
