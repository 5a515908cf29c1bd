"""satcached follow"""

from pathlib import Path
from typing import Any

import click

from satcached.base.errors import Invalid, NotFound
from satcached.cli.support import display
from satcached.cli.support.area import FILE_HELP
from satcached.cli.support.client import Client, with_client
from satcached.cli.support.options import DefaultGroup, PositionType
from satcached.config.units import format_count, format_duration
from satcached.geo.tile import LonLat

PATH = "/api/v1/follow"
ENDS = {
    "missing": "a tile that is not on board",
    "absent": "a tile that the upstream does not have",
    "route-end": "the end of the route",
    "no-course": "the vehicle, because it has no course",
    "not-counted": "the limit of counting; the true distance may be longer",
}


class FollowGroup(DefaultGroup):
    default = "status"


@click.group("follow", cls=FollowGroup)
def command() -> None:
    """Show how far the vehicle can go with no link.

    `follow route FILE` gives it a route to follow.
    """


@command.command()
@with_client
def status(client: Client, as_json: bool) -> None:
    """Show how far ahead each zoom is on board. This is the default."""
    _require(client)
    _show(client.get(PATH), as_json)


@command.command(epilog=FILE_HELP)
@click.argument("file", required=False, type=click.Path(dir_okay=False, path_type=Path))
@click.option(
    "--home", type=PositionType(), help="Where it returns to; by default, a mission's home."
)
@click.option("--clear", is_flag=True, help="Forget the route that was given before.")
@with_client
def route(
    client: Client, as_json: bool, file: Path | None, home: LonLat | None, clear: bool
) -> None:
    """Follow the route in FILE, until you replace or clear it."""
    if clear == (file is not None) or (clear and home):
        raise click.UsageError("Give a FILE, with or without --home, or else --clear.")
    _require(client)
    if file is None:
        _show(client.ask("DELETE", f"{PATH}/route"), as_json)
        return
    from satcached.shapes.travel import read_travel

    try:
        travel = read_travel(file)
    except Invalid as error:
        raise Invalid(f"{file}: {error}") from None
    body: dict[str, Any] = {"geometry": travel.geometry}
    if home := home or travel.home:
        body["home"] = {"lat": home.lat, "lon": home.lon}
    answer = client.ask("PUT", f"{PATH}/route", body)
    if not as_json:
        lon, lat = travel.geometry["coordinates"][0][0]
        start = _place({"lat": lat, "lon": lon})
        display.say(f"Read as {travel.format}. The route starts at {start}.")
    for warning in travel.warnings:
        display.warn(warning, err=as_json)
    _show(answer, as_json)


def _require(client: Client) -> None:
    found = client.get("/api/v1/status")
    if "layers" not in found:  # release 1.0.0
        raise NotFound("The daemon is too old to follow a vehicle; upgrade it.")
    if "follow" not in found["features"]:
        raise NotFound(
            "The daemon follows no vehicle. Add a [follow] table to its config, and restart it."
        )


def follow_rows(client: Client, found: Any) -> list[tuple[str, str]]:
    """For `satcached status`, whose answer is `found`."""
    if "follow" not in found["features"]:
        return []
    view = client.get(PATH)
    parts = (_state(view), view["source_trouble"])
    ready = "" if view["ready_ahead_m"] is None else f"; ready ahead: {_ready(view)}"
    return [("Follow", ": ".join(filter(None, parts)) + ready)]


def _show(view: Any, as_json: bool) -> None:
    if as_json:
        display.print_json(view)
        return
    position, home = view["position"], view["route"] and view["route"]["home"]
    # Release 1.1.0 gives neither of these.
    homes, missing = view.get("homes", [home] if home else []), view.get("missing_messages", [])
    is_counted = view["ready_ahead_m"] is not None
    rows = [
        ("Ready ahead", _ready(view) if is_counted else "unknown"),
        ("Ends at", ENDS.get(view["ends_at"], view["ends_at"])),
        ("Vehicle", _state(view)),
        ("Position", position and f"{_place(position)}, {view['position_age_s']:.0f} s old"),
        ("Position source", view["source_trouble"]),
        *(("Not received", "{name}, for {needed_for}. {remedy}".format(**m)) for m in missing),
        *(("PROBLEM", problem) for problem in view["problems"]),
        ("Route", _route(view["route"], has_fix=position is not None)),
        *(("Home", _place(each)) for each in homes),
        *(("Fetching", _fetching(layer)) for layer in view["layers"]),
    ]
    display.table(None, [row for row in rows if row[1]])
    zooms = [
        (layer["name"], zoom["zoom"], _ready(zoom), ENDS.get(zoom["ends_at"], zoom["ends_at"]))
        for layer in view["layers"]
        for zoom in layer["zooms"]
    ]
    if zooms:
        click.echo()
        display.table(("Layer", "Zoom", "Ready ahead", "Ends at"), zooms)


def _state(view: Any) -> str:
    if view["state"] == "stale":
        return f"no position for {format_duration(view['position_age_s'])}"
    if view["state"] == "no-fix":
        return "no fix"
    motion = "parked"
    if view["speed_mps"]:
        motion = f"{view['speed_mps']:.1f} m/s on course {round(view['course_deg']) % 360:03}"
    return motion + (", on the route" if view["state"] == "route" else "")


def _ready(counted: Any) -> str:
    seconds = counted["ready_ahead_s"]
    time = "" if seconds is None else f", {format_duration(seconds)}"
    return _distance(counted["ready_ahead_m"]) + time


def _distance(metres: int) -> str:
    """Rounded down, so that it never claims more than is held."""
    return f"{metres} m" if metres < 1000 else f"{metres // 100 / 10:,.1f} km"


def _place(position: Any) -> str:
    lat, lon = position["lat"], position["lon"]
    return f"{abs(lat):.5f} {'NS'[lat < 0]}, {abs(lon):.5f} {'EW'[lon < 0]}"


def _route(found: Any, *, has_fix: bool) -> str:
    if found is None:
        return "none"
    origin = "the vehicle's own" if found["origin"] == "vehicle" else "given"
    text = f"{_distance(found['length_m'])}, {origin}"
    if found["on_route"]:
        return f"{text}; {_distance(found['left_m'])} left"
    return f"{text}; the vehicle is off it" if has_fix else text


def _fetching(layer: Any) -> str:
    text = f"{layer['name']}: {format_count(layer['tiles_left'])} left"
    zooms, finest = layer["zooms"], layer["fetching_to_zoom"]
    if zooms and finest is not None and finest < zooms[-1]["zoom"]:
        text += f"; the link or the budget is only enough for zoom {finest}"
    if layer["waiting_for"]:
        text += f"; waiting for {layer['waiting_for']}: {layer['waiting_reason']}"
    return text
