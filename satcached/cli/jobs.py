"""satcached jobs"""

import sys
from typing import Any

import click

from satcached.cli import display
from satcached.cli.client import Client, with_client
from satcached.cli.options import DefaultGroup
from satcached.units import format_duration

job_argument = click.argument("job")


@click.group("jobs", cls=DefaultGroup)
def command() -> None:
    """List and change jobs. JOB is the start of an id, or a name: the newest job that has it."""


@command.command("list")
@click.option("--limit", type=click.IntRange(1, 200), default=50, show_default=True)
@with_client
def list_jobs(client: Client, as_json: bool, limit: int) -> None:
    """List the newest jobs."""
    page = client.get(f"/api/v1/jobs?limit={limit}")
    if as_json:
        display.print_json(page)
    elif page["jobs"]:
        show_jobs(page["jobs"])
    else:
        display.say("There are no jobs.")


@command.command()
@job_argument
@with_client
def coverage(client: Client, as_json: bool, job: str) -> None:
    """Say whether a job is on board now. The exit status is 0 only if all of it is."""
    answer = client.get(f"{client.job_path(job)}/coverage")
    (display.print_json if as_json else show_coverage)(answer)
    sys.exit(0 if answer["complete"] else 1)


@command.command()
@job_argument
@click.argument("value", type=click.IntRange(0, 100))
@with_client
def priority(client: Client, as_json: bool, job: str, value: int) -> None:
    """Set a job's priority, from 0 to 100."""
    _show_job(client.ask("PATCH", client.job_path(job), {"priority": value}), as_json)


@command.command()
@job_argument
@click.option(
    "--discard", is_flag=True, help="Also delete its tiles, unless another job pins them."
)
@with_client
def cancel(client: Client, as_json: bool, job: str, discard: bool) -> None:
    """Cancel a job, and unpin its tiles."""
    _show_job(client.ask("DELETE", client.job_path(job) + "?discard=true" * discard), as_json)


def _add_action(name: str, summary: str, method: str, body: object = None, path: str = "") -> None:
    @command.command(name, help=summary)
    @job_argument
    @with_client
    def act(client: Client, as_json: bool, job: str) -> None:
        _show_job(client.ask(method, client.job_path(job) + path, body), as_json)


_add_action("pause", "Pause a job.", "PATCH", {"paused": True})
_add_action("resume", "Resume a paused job.", "PATCH", {"paused": False})
_add_action("retry", "Fetch whatever a finished job lacks.", "POST", path="/retry")
_add_action("refresh", "Ask the upstream about every tile again.", "POST", path="/refresh")


def _show_job(job: Any, as_json: bool) -> None:
    if as_json:
        display.print_json(job)
    else:
        show_jobs([job])


def show_jobs(jobs: list[Any]) -> None:
    rows = (
        (
            job["id"][:8],
            job["name"] or "",
            display.state_of(job),
            job["priority"],
            f"{job['min_zoom']}-{job['max_zoom']}",
            display.tiles_done(job),
            job["tiles_total"],
            "" if job["eta_s"] is None else format_duration(job["eta_s"]),
            "yes" if job["pinned"] else "no",
        )
        for job in jobs
    )
    header = ("Id", "Name", "Status", "Priority", "Zoom", "Done", "Tiles", "Left", "Pinned")
    display.table(header, rows)


def show_coverage(coverage: Any) -> None:
    counts = ("zoom", "tiles_total", "tiles_present", "tiles_absent", "tiles_missing")
    rows = ([zoom[name] for name in counts] for zoom in coverage["zooms"])
    display.table(("Zoom", "Tiles", "On board", "None upstream", "Missing"), rows)
    present, absent = coverage["tiles_present"], coverage["tiles_absent"]
    if not coverage["complete"]:
        display.say(
            f"NOT on board: only {present:,} of {coverage['tiles_total']:,} tiles are here."
        )
    elif absent:
        if empty := [str(zoom["zoom"]) for zoom in coverage["zooms"] if not zoom["tiles_present"]]:
            display.say(f"WARNING: the upstream has nothing here at zoom {', '.join(empty)}.")
        display.say(
            f"On board: {present:,} tiles. The upstream does not have the other {absent:,}."
        )
    else:
        display.say(f"On board: all {present:,} tiles.")
