"""Requests to other nodes. A token goes only to a trusted one."""

import asyncio
from collections.abc import Callable
from typing import Any, TypeVar

import msgspec

from satcached.auth.tokens import SEND_JOBS
from satcached.base.clock import Clock
from satcached.base.errors import Forbidden, Invalid, NotFound, SatcachedError, Unavailable
from satcached.links.link import Urgency
from satcached.links.links import Links
from satcached.nodes import client
from satcached.nodes.links import Need, NodeLinks
from satcached.station.fleet.devices import Device
from satcached.station.fleet.registry import Registry

T = TypeVar("T")

AT_ONCE = 16
STATUS_TIMEOUT_S = 3.0
JOB_TIMEOUT_S = 10.0
FLEET = Need(Urgency.PROBE)  # small, so it goes before jobs, and is counted as overhead


class NodeClient:
    def __init__(
        self, links: Links, clock: Clock, registry: Registry, peer_token: Callable[..., str]
    ) -> None:
        self._links, self._peer_token = links, peer_token
        self._registry = registry
        self._peer_links = NodeLinks(links, clock, lambda _: self._client.close())
        self._client = client.direct_http()
        self._slots = asyncio.Semaphore(AT_ONCE)

    async def status(self, address: str, path: str, kind: type[T], *, trusted: bool) -> T:
        token = self._peer_token(self._registry.url_of(address)) if trusted else None
        return await self._ask(address, path, kind, token, None, STATUS_TIMEOUT_S)

    async def job(self, device: Device, path: str, kind: type[T], body: bytes | None = None) -> T:
        if not device.address or not self._registry.is_trusted(device):
            raise Forbidden("The device has no address, or is not approved.")
        token = self._peer_token(self._registry.url_of(device.address), SEND_JOBS)
        return await self._ask(device.address, path, kind, token, body, JOB_TIMEOUT_S)

    async def aclose(self) -> None:
        await self._client.close()

    async def _ask(
        self, address: str, path: str, kind: type[T], token: str | None, body: Any, timeout_s: float
    ) -> T:
        """Raises Unavailable if the node cannot be reached, and another error if it refuses."""
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        node = client.NodeClient(self._registry.url_of(address), self._client, lambda: headers)

        try:
            async with self._slots:
                if self._links.is_offline:
                    raise Unavailable("This station is switched to offline.")
                reply = await node.ask(path, body, self._peer_links, FLEET, timeout_s)
            if reply.status in (200, 201):
                return msgspec.json.decode(reply.plain_body(), type=kind)
        except client.TookTooLong:
            raise Unavailable(f"{address} did not answer within {timeout_s:g} s.") from None
        except (ValueError, RecursionError):
            raise Unavailable(f"What answers at {address} is not satcached.") from None
        raise _refusal(reply.status, reply.body)


def _refusal(status: int, body: bytes) -> SatcachedError:
    if status in (401, 403):
        return Forbidden(
            "It refuses our token: the two nodes need the same auth.secret_file. With fleet keys, "
            "ours must allow jobs; see also its auth.fleet_hosts and auth.revoked."
        )
    try:
        message = str(msgspec.json.decode(body)["error"]["message"])[:500]
    except (ValueError, LookupError, TypeError, RecursionError):
        message = f"It answered {status}."
        if status >= 500:  # from a proxy, so the node itself was not reached
            return Unavailable(message)
    return (NotFound if status == 404 else Invalid)(message)
