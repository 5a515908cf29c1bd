"""Limits that were changed at run time. Each stands until the config file's own value changes."""

from collections.abc import Mapping
from typing import Any

import msgspec

from satcached.config.settings import LinkConfig
from satcached.config.units import Rate, Size
from satcached.store.db.node_state import NodeState, link_key

Value = float | bool | None

_TYPES = {"rate": Rate, "daily_budget": Size, "monthly_budget": Size, "offline": bool}


class _Override(msgspec.Struct, frozen=True):
    value: Value
    replaces: Value


class Overrides:
    """One link's limits that were set at run time, on top of those of the config file."""

    def __init__(self, node: NodeState, link: str, configured: LinkConfig) -> None:
        self._node, self._key, self._configured = node, link_key("overrides", link), configured
        self._overrides = node.load(self._key, dict[str, _Override]) or {}

    @property
    def limits(self) -> LinkConfig:
        values: dict[str, Any] = {
            name: None if override.value is None else _TYPES[name](override.value)
            for name, override in self._overrides.items()
        }
        return msgspec.structs.replace(self._configured, **values)

    def configure(self, limits: LinkConfig) -> None:
        """At start and on reload."""
        standing = {
            name: override
            for name, override in self._overrides.items()
            if name in _TYPES and override.replaces == getattr(limits, name)
        }
        if standing != self._overrides:
            self._node.save_soon(self._key, standing)
        self._configured, self._overrides = limits, standing

    def set_soon(self, changes: Mapping[str, Value]) -> None:
        """Holds at once, and is saved as soon as the store allows."""
        self._overrides = self._with(changes)
        self._node.save_soon(self._key, self._overrides)

    async def change(self, changes: Mapping[str, Value]) -> None:
        """Holds only if it could be saved."""
        await self._node.save(self._key, self._with(changes))
        self.set_soon(changes)  # another change may have come meanwhile

    def _with(self, changes: Mapping[str, Value]) -> dict[str, _Override]:
        return self._overrides | {
            name: _Override(value, _plain(getattr(self._configured, name)))
            for name, value in changes.items()
        }


def _plain(value: Value) -> Value:
    return float(value) if isinstance(value, float) else value
