"""satcached prefetch"""

import sys
import time
from typing import Any

import click

from satcached.cli import display
from satcached.cli.area import is_bare_line, with_job
from satcached.cli.client import Client, NoDaemon, with_client
from satcached.cli.jobs import show_coverage
from satcached.cli.options import timeout_option
from satcached.errors import SatcachedError
from satcached.units import format_duration, format_size

POLL_S = 0.25
RESTART_PATIENCE_S = 60


@click.command("prefetch")
@with_job
@click.option("--dry-run", is_flag=True, help="Show the estimate, and fetch nothing.")
@click.option("--no-wait", is_flag=True, help="Queue the job and return.")
@timeout_option
@with_client
def command(
    client: Client,
    as_json: bool,
    job: dict[str, Any],
    dry_run: bool,
    no_wait: bool,
    timeout: float,
) -> None:
    """Bring an area on board. The exit status is 0 only if all of it is.

    FILE is GeoJSON, GPX, KML, KMZ, a QGroundControl plan, a QGC WPL file, or CSV.
    """
    if "location_ids" in job:
        client.require("locations")
    estimate = client.ask("POST", "/api/v1/jobs/estimate", job)
    if not as_json:
        _show_estimate(estimate, job)
    elif dry_run:
        display.print_json(estimate)
    if dry_run:
        return
    queued = client.ask("POST", "/api/v1/jobs", job)
    if not as_json:
        display.say(f"Queued as job {queued['id']}.")
    if no_wait:
        if as_json:
            display.print_json(queued)
        return
    ended = _follow(client, queued, timeout)
    coverage = client.get(f"/api/v1/jobs/{ended['id']}/coverage")
    if as_json:
        display.print_json(ended)
    else:
        show_coverage(coverage)
    if not coverage["complete"]:
        reason = ended["error"] or ended["waiting_reason"] or f"The job is {ended['status']}."
        if not coverage["tiles_missing"]:
            reason = "The upstream has none of its tiles."
        raise SatcachedError(f"The area is not on board. {reason}")


def _show_estimate(estimate: Any, job: dict[str, Any]) -> None:
    def fit(fits: bool, available: int | None) -> str:
        room = "no limit" if available is None else f"{format_size(available)} available"
        return f"{'fits' if fits else 'DOES NOT FIT'} ({room})"

    eta_s, guess = estimate["eta_s"], "" if estimate["bytes_measured"] else " (a guess)"
    rows = [
        ("Tiles", f"{estimate['tiles_total']:,} ({estimate['tiles_cached']:,} on board already)"),
        ("To fetch", f"about {format_size(estimate['bytes'])}{guess}"),
        ("Time", "unknown until the link is used" if eta_s is None else format_duration(eta_s)),
        ("Disk", fit(estimate["fits_disk"], estimate["disk_available_bytes"])),
        ("Budget", fit(estimate["fits_budget"], estimate["budget_available_bytes"])),
    ]
    if is_bare_line(job):
        rows.append(
            ("Note", "only the tiles under the line or points; --buffer 500m adds a margin")
        )
    if (box := job.get("bbox")) and box[0] > box[2]:
        rows.append(("Note", "west is beyond east, so the box goes round over the antimeridian"))
    if estimate["refusal"]:
        rows.append(("Refused", estimate["refusal"]))
    display.table(None, rows)


def _follow(client: Client, job: Any, timeout_s: float) -> Any:
    began = heard = time.monotonic()
    try:
        with display.Meter("Fetching", job["tiles_total"]) as meter:
            while not job["finished_at"] and time.monotonic() - began < timeout_s:
                time.sleep(POLL_S)
                try:
                    job, link = client.get(f"/api/v1/jobs/{job['id']}"), client.get("/api/v1/link")
                except NoDaemon:
                    if time.monotonic() - heard > RESTART_PATIENCE_S:
                        raise
                    meter.show(display.tiles_done(job), "waiting for the daemon", "restarting")
                    continue
                heard = time.monotonic()
                meter.show(display.tiles_done(job), _note(job, link), display.state_of(job))
    except KeyboardInterrupt:
        click.echo(f"The job goes on. To stop it: satcached jobs cancel {job['id'][:8]}", err=True)
        sys.exit(130)
    return job


def _note(job: Any, link: Any) -> str:
    if job["waiting_for"] or job["status"] != "processing":
        return ": ".join(filter(None, (display.state_of(job), job["waiting_reason"])))
    left = "" if job["eta_s"] is None else f", {format_duration(job['eta_s'])} left"
    return f"{format_size(link['current_rate'])}/s{left}"
