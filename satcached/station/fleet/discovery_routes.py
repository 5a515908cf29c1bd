"""/api/v1/discovery"""

from typing import Annotated

from msgspec import Meta, Struct

from satcached.api.server.app import request_id_of
from satcached.api.server.error_formats import V1
from satcached.api.server.routing import Call, FeatureRoutes
from satcached.base.errors import Invalid
from satcached.station.fleet import addresses, runs
from satcached.station.fleet.discovery import Discovery
from satcached.station.fleet.runs import LOGS, RUNS, LogLine, Run

routes = FeatureRoutes[Discovery](V1, "Fleet")

PATH = "/api/v1/discovery"
MAX_SCOPE = 256


class RunRequest(Struct):
    """`scope` is host:port addresses, as a list or parted by commas. Then only those are asked."""

    scope: str | list[str] | None = None


class DiscoveryStatus(Struct, omit_defaults=True):
    status: str
    latest_run: Run | None = None


class RunPaging(Struct):
    limit: Annotated[int, Meta(ge=1, le=200)] = 20
    cursor: str | None = None


class RunPage(Struct, omit_defaults=True):
    runs: list[Run]
    cursor: str | None = None


class LogPaging(Struct):
    limit: Annotated[int, Meta(ge=1, le=500)] = 100
    cursor: str | None = None


class LogPage(Struct, omit_defaults=True):
    logs: list[LogLine]
    cursor: str | None = None


@routes.add("POST", PATH + "/run", status=202)
async def start_discovery(call: Call, discovery: Discovery, body: RunRequest) -> Run:
    """Queue a run: browse mDNS, and ask configured and known nodes how they are."""
    given = body.scope.replace(",", " ").split() if isinstance(body.scope, str) else body.scope
    scope = [addresses.checked(address, "scope") for address in given or []]
    if len(scope) > MAX_SCOPE:
        raise Invalid.of({"scope": f"`scope` may list {MAX_SCOPE} addresses."})
    return await discovery.queue(scope, request_id_of(call.request))


@routes.add_plain("GET", PATH + "/status")
async def discovery_status(call: Call) -> DiscoveryStatus:
    """The newest run's status; `idle` if there has been none."""
    found, _ = await RUNS.page(call.db, Run, None, 1)
    return DiscoveryStatus(found[0].status, found[0]) if found else DiscoveryStatus("idle")


@routes.add_plain("GET", PATH + "/runs")
async def list_runs(call: Call, query: RunPaging) -> RunPage:
    """Runs, newest first."""
    return RunPage(*await RUNS.page(call.db, Run, query.cursor, query.limit))


@routes.add_plain("GET", PATH + "/runs/{id}")
async def get_run(call: Call) -> Run:
    """One run."""
    return await call.db.query_one(runs.by_id(call.uuid()))


@routes.add_plain("GET", PATH + "/runs/{id}/logs")
async def run_logs(call: Call, query: LogPaging) -> LogPage:
    """A run's log, newest first."""
    run = await get_run(call)
    page = await LOGS.page(call.db, LogLine, query.cursor, query.limit, "run_id = ?", run.id)
    return LogPage(*page)
