"""The options that describe a job: its area, zooms and priority."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from satcached.cli.options import Amount, Degrees, ZoomRange
from satcached.errors import Invalid
from satcached.geo.area import square
from satcached.geo.tile import LonLat
from satcached.units import Distance

MAX_FILE_BYTES = 64_000_000

_OPTIONS = (
    click.argument("file", required=False, type=click.Path(dir_okay=False, path_type=Path)),
    click.option("--center", type=Degrees("LAT,LON"), help="The centre of a square; see --size."),
    click.option("--size", type=Amount(Distance), help="The square's side, such as 2km."),
    click.option("--bbox", type=Degrees("W,S,E,N"), help="A box, in degrees."),
    click.option("--location", multiple=True, metavar="ID", help="A saved location; repeatable."),
    click.option("--zoom", type=ZoomRange(), required=True, help="Such as 12-18, or 16."),
    click.option("--buffer", type=Amount(Distance), default="0", help="Added to each side: 500m."),
    click.option("--priority", type=click.IntRange(0, 100), default=50, help="Higher goes first."),
    click.option("--name", help="By default, the file's name."),
    click.option(
        "--rows",
        type=click.Choice(["route", "points", "polygon"]),
        default="route",
        show_default=True,
        help="What the rows of a CSV file make.",
    ),
)


def with_job(command: Callable[..., None]) -> Callable[..., None]:
    """Adds the options, and passes `job`, the body of a job request."""

    @functools.wraps(command)
    def run(zoom: tuple[int, int], buffer: float, priority: int, **rest: Any) -> None:
        file, name = rest["file"], rest.pop("name")
        area = _area(
            *(rest.pop(key) for key in ("file", "center", "size", "bbox", "location", "rows"))
        )
        job = {"min_zoom": zoom[0], "max_zoom": zoom[1], "buffer_m": float(buffer)}
        name = name or (file and file.name.encode(errors="replace").decode()[:200])
        command(job=area | job | {"priority": priority, "name": name}, **rest)

    return functools.reduce(lambda wrapped, option: option(wrapped), reversed(_OPTIONS), run)


def _area(
    file: Path | None,
    center: tuple[float, ...] | None,
    size: float | None,
    bbox: tuple[float, ...] | None,
    locations: tuple[str, ...],
    rows: Any,
) -> dict[str, Any]:
    if [file, center, bbox, locations or None].count(None) != 3:
        raise click.UsageError("Give one area: a FILE, --center with --size, --bbox or --location.")
    if (center is None) != (size is None):
        raise click.UsageError("--center and --size go together.")
    if locations:
        return {"location_ids": locations}
    if file:
        return {"geometry": _geometry(file, rows)}
    if center and (abs(center[0]) > 90 or abs(center[1]) > 180):
        raise click.UsageError("--center is LAT,LON: latitude first, and within ±90.")
    return {"bbox": square(LonLat(center[1], center[0]), size or 0) if center else bbox}


def _geometry(file: Path, rows: Any) -> dict[str, Any]:
    from satcached.formats.shapes import read_shapes

    try:
        with file.open("rb") as opened:
            return read_shapes(opened.read(MAX_FILE_BYTES + 1), MAX_FILE_BYTES, rows).geometry
    except Invalid as error:
        raise Invalid(f"{file}: {error}") from None


def is_bare_line(job: dict[str, Any]) -> bool:
    kinds = (shape["type"] for shape in job.get("geometry", {}).get("geometries", []))
    return not job["buffer_m"] and ("location_ids" in job or any("Polygon" not in k for k in kinds))
