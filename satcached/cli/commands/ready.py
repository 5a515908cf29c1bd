"""satcached ready"""

import sys
from collections.abc import Iterator
from typing import Any

import click

from satcached.base.errors import SatcachedError
from satcached.cli.support import display
from satcached.cli.support.client import Client, UnknownRoute, with_client
from satcached.config.units import format_count, format_duration, format_size

STATES = {"on-board": "on board", "gaps": "GAPS", "missing": "NOT ON BOARD", "unknown": "UNKNOWN"}


@click.command("ready")
@click.option("--allow-gaps", is_flag=True, help="Accept tiles that the upstream does not have.")
@with_client
def command(client: Client, as_json: bool, allow_gaps: bool) -> None:
    """Check before leaving that every pinned job is on board. Exits with 0 only if so."""
    check = _ask(client, allow_gaps)
    if as_json:
        display.print_json(check)
    else:
        if check["verdict"] != "unknown":
            _show_details(check)
        display.say(f"{'READY' if check['ready'] else 'NOT READY'}: {check['summary']}")
        if check["verdict"] == "gaps" and not allow_gaps:
            display.say("If you can do without those tiles, give --allow-gaps.")
    sys.exit(0 if check["ready"] is True else 1)


def _ask(client: Client, allow_gaps: bool) -> Any:
    try:
        check = client.get("/api/v1/ready" + "?allow_gaps=true" * allow_gaps)
        if isinstance(check, dict) and check.keys() >= {"ready", "verdict", "jobs"}:
            return check
        why = f"What answers at {client.url} is not satcached."
    except UnknownRoute:
        why = "The daemon is too old for this check; upgrade it."
    except SatcachedError as error:
        why = str(error)
    return {"ready": False, "verdict": "unknown", "summary": why}


def _show_details(check: Any) -> None:
    if check["jobs"]:
        header = ("Job", "Layer", "State", "On board", "Tiles", "Size", "Age")
        display.table(header, (row for job in check["jobs"] for row in _job_rows(job)))
        click.echo()
    disk, link, unpinned = check["disk"], check["link"], check["unpinned_jobs"]
    stored = display.share(disk["file_bytes"], disk["max_size"])
    rows = [
        ("Node", check["name"]),
        ("Disk", f"{format_size(disk['free_bytes'])} free; the store holds {stored}"),
        ("Link", ": ".join(filter(None, (link["state"], link["reason"])))),
        ("Not checked", unpinned and f"{format_count(unpinned, 'job')}, not pinned"),
        *(("Warning", warning) for warning in check["warnings"]),
        *(("PROBLEM", problem) for problem in check["problems"]),
    ]
    display.table(None, (row for row in rows if row[1]))
    click.echo()
    for job in check["jobs"]:
        if job["reason"]:
            display.say(f"{_name(job)}: {job['reason']}")


def _job_rows(job: Any) -> Iterator[tuple[object, ...]]:
    """A job of several layers has a row of its own, and then one for each."""
    layers = job["layers"]
    yield _name(job), "" if layers[1:] else layers[0]["name"], *_cells(job)
    for layer in layers if layers[1:] else ():
        yield "", layer["name"], *_cells(layer)


def _cells(held: Any) -> tuple[object, ...]:
    age = "" if held["age_s"] is None else format_duration(held["age_s"])
    counts = held["tiles_present"], held["tiles_total"]
    return STATES[held["state"]], *counts, format_size(held["bytes"]), age


def _name(job: Any) -> str:
    return str(job["name"] or job["id"][:8])
