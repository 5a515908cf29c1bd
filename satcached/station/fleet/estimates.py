"""What a job would cost each device. They hold different tiles, so each is asked."""

import contextlib
import uuid
from typing import Annotated

import msgspec
from msgspec import Meta, Struct

from satcached.api.routes.jobs.prefetch import JobRequest
from satcached.base.errors import Forbidden, NotFound, SatcachedError, Unavailable
from satcached.station.fleet.devices import Device
from satcached.station.fleet.dispatch import JOBS, Text
from satcached.station.fleet.node_client import NodeClient
from satcached.station.fleet.observations import Count
from satcached.station.fleet.registry import Registry

TOO_OLD = "It runs a release such as 1.0.0, which gives a station no estimate. It still takes jobs."


class DeviceCost(Struct):
    tiles_total: Count
    tiles_cached: Count
    bytes: Count
    bytes_measured: bool
    eta_s: float | None
    fits_disk: bool
    fits_budget: bool
    refusal: Text | None
    link: Text | None = None
    cost: float | None = None
    warnings: Annotated[list[Text], Meta(max_length=200)] = []


class DeviceEstimate(Struct):
    """`reason` says why there is no `estimate`."""

    device_id: str
    name: str
    estimate: DeviceCost | None = None
    reason: str | None = None


async def ask(
    client: NodeClient, registry: Registry, device: Device, request: JobRequest
) -> DeviceEstimate:
    answer, answered = DeviceEstimate(device.id, device.name), True
    try:
        body = msgspec.json.encode(request)
        answer.estimate = await client.job(device, f"{JOBS}/estimate", DeviceCost, body)
    except Forbidden as error:
        answer.reason = TOO_OLD if await _takes_our_token(client, device) else str(error)
    except SatcachedError as error:
        answer.reason, answered = str(error), not isinstance(error, Unavailable)
    await registry.note_asked(device, answered=answered)
    return answer


async def _takes_our_token(client: NodeClient, device: Device) -> bool:
    """Release 1.0.0 refuses the estimate as it does a wrong token, but lets us look for a job."""
    with contextlib.suppress(SatcachedError):
        try:
            await client.job(device, f"{JOBS}/{uuid.uuid4()}", Struct)
        except NotFound:
            return True
    return False
