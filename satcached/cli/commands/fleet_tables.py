"""The tables of `satcached fleet`: devices, and what a job would cost each."""

from typing import Any

from satcached.cli.support import display
from satcached.config.units import format_duration, format_size


def show_devices(devices: list[Any], as_json: bool) -> None:
    if as_json:
        display.print_json({"devices": devices})
        return
    if not devices:
        display.say("No device is known yet; `satcached fleet discover` looks for them.")
        return
    rows = (
        (
            device["id"][:8],
            device["name"],
            device["address"],
            "yes" if device["trusted"] else "no",
            _state(device),
            device["version"],
            device["tiles"],
            device["jobs_ready"],
            _figures_age(device),
        )
        for device in devices
    )
    header = ("Id", "Name", "Address", "Trusted", "State", "Version", "Tiles", "Jobs done")
    display.table((*header, "Counted"), rows)


def show_costs(answers: list[Any], shown_warnings: list[str], as_json: bool) -> None:
    """With JSON output, only the warnings are shown, on stderr."""
    if not as_json:
        header = ("Device", "Tiles", "On board", "To fetch", "Time", "Disk", "Budget", "Note")
        display.table(header, map(_cost_row, answers))
    for answer in answers:
        for warning in answer["estimate"]["warnings"] if answer["estimate"] else ():
            if warning not in shown_warnings:
                display.warn(f"{answer['name']}: {warning}", err=as_json)


def _cost_row(answer: Any) -> tuple[object, ...]:
    if not (found := answer["estimate"]):
        return answer["name"], None, None, "unknown", None, None, None, answer["reason"]
    size = f"about {format_size(found['bytes'])}{'' if found['bytes_measured'] else ' (a guess)'}"
    price = found["cost"] is not None and f"{display.money(found['cost'])} on link {found['link']}"
    return (
        answer["name"],
        found["tiles_total"],
        found["tiles_cached"],
        size,
        "unknown" if found["eta_s"] is None else format_duration(found["eta_s"]),
        *("fits" if found[key] else "DOES NOT FIT" for key in ("fits_disk", "fits_budget")),
        f"REFUSED: {found['refusal']}" if found["refusal"] else price or None,
    )


def _state(device: Any) -> str:
    """A station of release 1.0.0 gives no ages."""
    if device["reachable"] is None:
        return "not asked yet"
    seen = _ago(device.get("last_seen_age_s")) or f"at {device['last_seen_at']}"
    if device["reachable"]:
        return f"answered {seen}"
    asked = _ago(device.get("state_age_s")) or "when last asked"
    before = f"last answered {seen}" if device["last_seen_at"] else "never answered"
    return f"unreachable {asked}; {before}"


def _figures_age(device: Any) -> str:
    if device["tiles"] is None:
        return "unknown"
    age = _ago(device.get("figures_age_s")) or "age unknown"
    return age if device.get("figures_current") else f"old: {age}"


def _ago(seconds: int | None) -> str | None:
    return None if seconds is None else f"{format_duration(seconds)} ago"
