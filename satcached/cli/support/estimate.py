"""Shows how a job's area was read, and what the job would cost."""

from typing import Any

from satcached.cli.support import display
from satcached.cli.support.area import FileNotes
from satcached.cli.support.client import Client
from satcached.config.units import format_duration, format_size

Row = tuple[str, str]


def ask_estimate(client: Client, job: dict[str, Any], notes: FileNotes) -> dict[str, Any]:
    """The daemon's estimate, plus notes on the area file, which only this command has read."""
    estimate: dict[str, Any] = client.ask("POST", "/api/v1/jobs/estimate", job)
    warnings = list(dict.fromkeys([*notes.warnings, *estimate.get("warnings", ())]))
    return estimate | {"format": notes.format, "summary": notes.summary, "warnings": warnings}


def show_estimate(estimate: Any, rows: list[Row], as_json: bool) -> None:
    """With JSON output, only the warnings are shown, on stderr."""
    if not as_json:
        display.table(None, rows)
    for warning in estimate["warnings"]:
        display.warn(warning, err=as_json)


def area_rows(estimate: Any, job: dict[str, Any]) -> list[Row]:
    rows = []
    if estimate["summary"]:
        rows.append(("Read", f"{estimate['summary']} ({estimate['format']})"))
    if "place" in estimate:  # release 1.0.0 does not report it
        width, height = (_kilometres(estimate[side]) for side in ("width_m", "height_m"))
        rows.append(("Where", estimate["place"]))
        rows.append(("Size", f"{width} km west to east, {height} km south to north"))
    if _is_bare_line(job):
        rows.append(
            ("Note", "only the tiles under the line or points; --buffer 500m adds a margin")
        )
    if (box := job.get("bbox")) and box[0] > box[2]:
        rows.append(("Note", "west is greater than east, so the box crosses longitude 180"))
    return rows


def cost_rows(estimate: Any) -> list[Row]:
    def fit(fits: bool, available: int | None) -> str:
        room = "no limit" if available is None else f"{format_size(available)} available"
        return f"{'fits' if fits else 'DOES NOT FIT'} ({room})"

    queued = estimate.get("queued_bytes")  # releases 1.0.0 and 1.1.0 do not report it
    guess = "" if estimate["bytes_measured"] else " (a guess)"
    rows = [
        ("Tiles", f"{estimate['tiles_total']:,} ({estimate['tiles_cached']:,} on board already)"),
        *map(_layer_row, display.layers_of(estimate)),
        ("To fetch", f"about {format_size(estimate['bytes'])}{guess}"),
        *([("Queue", f"about {format_size(queued)} for other jobs goes first")] if queued else []),
        *_link_rows(estimate),
        ("Time", time_text(estimate, "unknown until the link is used")),
        ("Disk", fit(estimate["fits_disk"], estimate["disk_available_bytes"])),
        ("Budget", fit(estimate["fits_budget"], estimate["budget_available_bytes"])),
    ]
    if estimate["refusal"]:
        rows.append(("Refused", estimate["refusal"]))
    return rows


def time_text(estimate: Any, unknown: str = "unknown") -> str:
    eta_s, wait = estimate["eta_s"], estimate.get("would_wait_for")
    if wait or estimate["refusal"]:
        unknown = "unknown"
    text = unknown if eta_s is None else format_duration(eta_s)
    return f"{text}: it would wait for {wait}" if wait else text


def _link_rows(estimate: Any) -> list[Row]:
    link, cost = estimate.get("link"), estimate.get("cost")  # release 1.0.0 reports neither
    if cost is not None:
        return [("Cost", f"{display.money(cost)} on link {link}")]
    return [] if link in (None, "default") else [("Link", link)]


def _layer_row(layer: Any) -> Row:
    hidden = layer.get("tiles_hidden")
    return (
        f"- {layer['name']}",
        f"{layer['tiles_total']:,} ({layer['tiles_cached']:,} on board already), "
        f"zoom {display.zooms_of(layer)}, about {format_size(layer['bytes'])} to fetch"
        + (f", without {hidden:,} under upper layers" if hidden else "")
        + ("" if layer["fits_disk"] else ", DOES NOT FIT"),
    )


def _kilometres(metres: float) -> str:
    return f"{metres / 1000:,.0f}" if metres >= 10_000 else f"{metres / 1000:.2g}"


def _is_bare_line(job: dict[str, Any]) -> bool:
    kinds = (shape["type"] for shape in job.get("geometry", {}).get("geometries", []))
    return not job["buffer_m"] and ("location_ids" in job or any("Polygon" not in k for k in kinds))
