"""A ground station's requests to the devices of its fleet."""

import asyncio
import contextlib
import uuid
from collections.abc import Callable
from typing import Any, Protocol, TypeVar

import msgspec

from satcached.auth.tokens import SEND_JOBS
from satcached.base.clock import Clock
from satcached.base.errors import Forbidden, Invalid, NotFound, SatcachedError, Unavailable
from satcached.links.link import Urgency
from satcached.links.links import Links
from satcached.nodes import old_releases
from satcached.nodes.client import NodeClient, TookTooLong, direct_http
from satcached.nodes.links import Need, NodeLinks

T = TypeVar("T")

JOBS = "/api/v1/jobs"
AT_ONCE = 16
STATUS_TIMEOUT_S = 3.0
JOB_TIMEOUT_S = 10.0
FLEET = Need(Urgency.PROBE)  # small, so it goes before jobs, and is counted as overhead


class FleetDevice(Protocol):
    """A node that the station knows."""

    address: str | None
    trusted: bool  # someone has approved it


class DeviceDirectory(Protocol):
    """What the station knows of its devices."""

    def url_of(self, address: str) -> str: ...

    def is_trusted(self, device: FleetDevice) -> bool: ...


class FleetClient:
    """Asks devices about themselves, and sends them jobs. A token goes only to a trusted one.

    Each answer is read as `kind`. It raises Unavailable if the device cannot be reached, and
    another error if the device refuses.
    """

    def __init__(
        self, links: Links, clock: Clock, directory: DeviceDirectory, token_for: Callable[..., str]
    ) -> None:
        self._links, self._directory, self._token_for = links, directory, token_for
        self._http = direct_http()
        self._node_links = NodeLinks(links, clock, lambda _: self._http.close())
        self._slots = asyncio.Semaphore(AT_ONCE)

    async def status(self, address: str, path: str, kind: type[T], *, trusted: bool) -> T:
        token = self._token_for(self._directory.url_of(address)) if trusted else None
        return await self._ask(address, path, kind, token, None, STATUS_TIMEOUT_S)

    async def job(
        self, device: FleetDevice, path: str, kind: type[T], body: bytes | None = None
    ) -> T:
        if not device.address or not self._directory.is_trusted(device):
            raise Forbidden("The device has no address, or is not approved.")
        token = self._token_for(self._directory.url_of(device.address), SEND_JOBS)
        return await self._ask(device.address, path, kind, token, body, JOB_TIMEOUT_S)

    async def send_job(self, device: FleetDevice, body: bytes, kind: type[T]) -> T:
        try:
            return await self.job(device, JOBS, kind, body)
        except Invalid as error:
            if not old_releases.lacks_layers(error):
                raise
        return await self.job(device, JOBS, kind, old_releases.job_without_layers(body))

    async def estimate(self, device: FleetDevice, body: bytes, kind: type[T]) -> T:
        try:
            return await self.job(device, f"{JOBS}/estimate", kind, body)
        except Forbidden:
            if await self._takes_our_token(device):
                raise Forbidden(old_releases.NO_ESTIMATE) from None
            raise

    async def aclose(self) -> None:
        await self._http.close()

    async def _takes_our_token(self, device: FleetDevice) -> bool:
        """Looks for a job that does not exist, which every release lets a station do."""
        with contextlib.suppress(SatcachedError):
            try:
                await self.job(device, f"{JOBS}/{uuid.uuid4()}", msgspec.Struct)
            except NotFound:
                return True
        return False

    async def _ask(
        self, address: str, path: str, kind: type[T], token: str | None, body: Any, timeout_s: float
    ) -> T:
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        node = NodeClient(self._directory.url_of(address), self._http, lambda: headers)
        try:
            async with self._slots:
                if self._links.is_offline:
                    raise Unavailable("This station is switched to offline.")
                reply = await node.ask(path, body, self._node_links, FLEET, timeout_s)
            if reply.status in (200, 201):
                return msgspec.json.decode(reply.plain_body(), type=kind)
        except TookTooLong:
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
