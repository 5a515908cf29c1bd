"""The inventory: a node's word on which of some tiles it holds."""

from typing import Annotated

from msgspec import Meta, Struct

from satcached.nodes.frames import Name, Validator


class PeerInventoryEntry(Struct, rename="camel"):
    present: bool
    absent: bool = False
    sha256: str | None = None
    age_seconds: Annotated[float, Meta(ge=0, le=1e10)] | None = None
    lifetime_seconds: Annotated[float, Meta(ge=0)] | None = None
    upstream_etag: Validator | None = None
    upstream_date: Validator | None = None


class PeerInventory(Struct, rename="camel"):
    """The part of another node's `Inventory` that we read, with limits on its values."""

    results: list[PeerInventoryEntry]
    tileset: Name | None
    absence_rules: str | None = None  # release 1.0.0 sends none
