"""/api/v1/fleet/jobs"""

import asyncio
import uuid
from typing import Annotated, NamedTuple

import msgspec
from aiohttp import web
from msgspec import Meta, Struct
from msgspec.structs import replace

from satcached.api.routes.jobs.prefetch import JobRequest, plan_of
from satcached.api.server.bodies import LARGE_BODY
from satcached.api.server.error_formats import V1
from satcached.api.server.routing import Call, FeatureRoutes
from satcached.base.errors import Conflict, SatcachedError, Unavailable
from satcached.jobs.check.verdict import Text
from satcached.nodes.fleet import FleetClient
from satcached.station.fleet import devices, dispatch
from satcached.station.fleet.devices import Device
from satcached.station.fleet.dispatch import Dispatcher, FleetJob, FleetReadiness
from satcached.station.fleet.observations import Count
from satcached.station.fleet.registry import Registry


class FleetServices(NamedTuple):
    registry: Registry
    client: FleetClient
    dispatcher: Dispatcher


routes = FeatureRoutes[FleetServices](V1, "Fleet")

PATH = "/api/v1/fleet/jobs"


class FleetJobRequest(JobRequest, kw_only=True):
    device_ids: Annotated[list[uuid.UUID], Meta(min_length=1, max_length=100)]


class DeviceCost(Struct):
    tiles_total: Count
    tiles_cached: Count
    bytes: Count
    bytes_measured: bool
    eta_s: float | None
    fits_disk: bool
    fits_budget: bool
    refusal: Text | None
    queued_bytes: Count = 0
    would_wait_for: Text | None = None
    link: Text | None = None
    cost: float | None = None
    warnings: Annotated[list[Text], Meta(max_length=200)] = []


class DeviceEstimate(Struct):
    """`reason` says why there is no `estimate`."""

    device_id: str
    name: str
    estimate: DeviceCost | None = None
    reason: str | None = None


class FleetEstimate(Struct):
    devices: list[DeviceEstimate]


class FleetJobList(Struct):
    jobs: list[FleetJob]


@routes.add("POST", PATH, status=201, max_body=LARGE_BODY)
async def send_job(call: Call, fleet: FleetServices, body: FleetJobRequest) -> FleetReadiness:
    """Send a job to trusted devices. The same id and job again adds devices to it."""
    request, chosen = await _checked(call, fleet.registry, body)
    request.id = request.id or uuid.uuid4()
    return await fleet.dispatcher.send(request, [device.id for device in chosen])


@routes.add("POST", PATH + "/estimate", max_body=LARGE_BODY)
async def estimate_fleet_job(
    call: Call, fleet: FleetServices, body: FleetJobRequest
) -> FleetEstimate:
    """Ask each device what the job would cost it. Queues nothing."""
    request, chosen = await _checked(call, fleet.registry, body)
    asked = (_estimate(fleet.client, fleet.registry, device, request) for device in chosen)
    return FleetEstimate(await asyncio.gather(*asked))


@routes.add_plain("GET", PATH)
async def list_fleet_jobs(call: Call) -> FleetJobList:
    """The jobs that were sent, newest first. The last 200 are kept."""
    return FleetJobList(await call.db.query(dispatch.newest()))


@routes.add("GET", PATH + "/{id}")
async def fleet_readiness(call: Call, fleet: FleetServices) -> FleetReadiness:
    """Ask each device, now, whether it has all of the job on board."""
    return await fleet.dispatcher.readiness(call.uuid())


@routes.add_plain("DELETE", PATH + "/{id}", status=204, produces="")
async def forget_fleet_job(call: Call) -> web.Response:
    """Stop following a job. The devices keep it."""
    await call.db.write(dispatch.forget, call.uuid())
    return web.Response(status=204)


async def _checked(
    call: Call, registry: Registry, body: FleetJobRequest
) -> tuple[JobRequest, list[Device]]:
    await plan_of(call, replace(body, layers=None))  # only the devices need to have the layers
    ids = dict.fromkeys(map(str, body.device_ids))
    chosen = [await call.db.query_one(devices.by_id(device_id)) for device_id in ids]
    for device in chosen:
        if not device.address or not registry.is_trusted(device):
            raise Conflict(f"{device.name} is not approved, or has no address; nothing is sent.")
    fields = {name: getattr(body, name) for name in JobRequest.__struct_fields__}
    return JobRequest(**fields), chosen


async def _estimate(
    client: FleetClient, registry: Registry, device: Device, request: JobRequest
) -> DeviceEstimate:
    """Devices hold different tiles, so each is asked what the job would cost it."""
    answer, answered = DeviceEstimate(device.id, device.name), True
    try:
        body = msgspec.json.encode(request)
        answer.estimate = await client.estimate(device, body, DeviceCost)
    except SatcachedError as error:
        answer.reason, answered = str(error), not isinstance(error, Unavailable)
    await registry.note_asked(device, answered=answered)
    return answer
