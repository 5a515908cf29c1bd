"""Which devices are trusted: those in the config, and those that someone has approved."""

import contextlib
from collections.abc import Callable
from sqlite3 import Connection
from typing import Any, TypeVar

from satcached.api.other_nodes import OtherNodes
from satcached.base.clock import timestamp
from satcached.base.errors import SatcachedError
from satcached.layers.origin import Origin
from satcached.station.fleet import addresses, devices
from satcached.station.fleet.contacts import Contacts
from satcached.station.fleet.devices import Device
from satcached.store.tile_store import TileStore

T = TypeVar("T")

SAVE_SEEN_EVERY_S = 60


class Registry:
    def __init__(
        self, store: TileStore, origin: Origin, other_nodes: OtherNodes, nodes: tuple[str, ...]
    ) -> None:
        self._store, self._clock = store, store.node.clock
        self._origin, self._other_nodes, self._nodes = origin, other_nodes, nodes
        self.contacts = Contacts(self._clock)

    @property
    def configured(self) -> dict[str, str]:
        """Their base URLs, by address."""
        urls = (*self._origin.config.peers, *self._nodes)
        return {addresses.of_url(url): url.rstrip("/") for url in urls}

    def is_trusted(self, device: Device) -> bool:
        return device.trusted or device.address in self.configured

    def url_of(self, address: str) -> str:
        return self.configured.get(address, f"http://{address}")

    async def start(self) -> None:
        known = self._store.db.read_on_loop(devices.where)
        self._offer_as_peers(known)
        if new := [a for a in self.configured if a not in {device.address for device in known}]:
            await self.write(lambda db, now: [devices.create(db, now, {"address": a}) for a in new])

    async def write(self, work: Callable[[Connection, str], T]) -> T:
        """Runs a change to devices, passing it the time. Trust is updated before it returns."""
        result, known = await self._store.add(
            lambda db: (work(db, timestamp(self._clock.wall())), devices.where(db))
        )
        self._offer_as_peers(known)
        self.contacts.keep_only(known)
        return result

    async def note_asked(self, device: Device, *, answered: bool) -> None:
        """Whatever asks a device calls this, so that the device has one state."""
        is_change = self.contacts.presence(device).reachable != answered
        self.contacts.note_asked(device, answered=answered)
        now = self._clock.wall()
        is_due = answered and (device.last_seen_at or "") < timestamp(now - SAVE_SEEN_EVERY_S)
        if is_change or is_due:
            seen = {"last_seen_at": timestamp(now)} if answered else {}
            await self.save(device, {"reachable": answered, **seen})

    async def save(self, device: Device, values: dict[str, Any]) -> bool:
        """False if the disk refuses, or the device was moved or deleted while it was asked."""

        def change(db: Connection, now: str) -> bool:
            same = devices.where(db, "id = ? AND address = ?", device.id, device.address)
            return bool(same and devices.change(db, same[0], now, values))

        with contextlib.suppress(SatcachedError):
            return await self.write(change)
        return False

    def _offer_as_peers(self, known: list[Device]) -> None:
        approved = [self.url_of(d.address) for d in known if d.trusted and d.address]
        self._other_nodes.approve([*self._nodes, *approved])
