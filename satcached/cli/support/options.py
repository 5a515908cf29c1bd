"""Options and argument types that several commands share."""

import contextlib
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from satcached.base.errors import Invalid
from satcached.config.units import Duration, Quantity
from satcached.geo.tile import MAX_ZOOM, LonLat

config_option = click.option(
    "--config",
    "config_path",
    type=click.Path(path_type=Path, readable=False),  # the service can start without the file
    envvar="SATCACHED_CONFIG",
    metavar="FILE",
    help="The config file (or $SATCACHED_CONFIG). Without one, the Debian package reads "
    "/etc/satcached/satcached.toml, and any other install uses the defaults.",
)
demo_option = click.option(
    "--demo", is_flag=True, help="Use the demo: made-up tiles, in a store of its own."
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print the answer as JSON.")
strict_option = click.option(
    "--strict",
    is_flag=True,
    help="Also fail if the upstream lacks some tiles, or if a dry run is refused.",
)


def layers_option(summary: str) -> Callable[[Any], Any]:
    """Passes `layers`: the names given, each once."""
    return click.option(
        "--layer",
        "layers",
        multiple=True,
        metavar="NAME",
        callback=lambda _ctx, _param, names: tuple(dict.fromkeys(names)),
        help=summary,
    )


def check_strict_waits(strict: bool, no_wait: bool) -> None:
    if strict and no_wait:
        raise click.UsageError("--strict judges the result, so it cannot go with --no-wait.")


class Amount(click.ParamType[Quantity]):
    """A number with a unit, as in the config file."""

    def __init__(self, kind: type[Quantity]) -> None:
        self.name = kind.__name__.lower()
        self._kind = kind

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> Quantity:
        try:
            return value if isinstance(value, self._kind) else self._kind.parse(value)
        except ValueError as error:
            self.fail(str(error), param, ctx)


timeout_option = click.option(
    "--timeout",
    type=Amount(Duration),
    callback=lambda _ctx, _param, seconds: seconds or math.inf,
    help="Stop waiting after this; the job goes on.",
)


class DegreesType(click.ParamType[tuple[float, ...]]):
    """Numbers with commas between them, as many as `name` has."""

    def __init__(self, name: str) -> None:
        self.name = name

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> tuple[float, ...]:
        numbers: tuple[float, ...] = ()
        with contextlib.suppress(ValueError):
            numbers = tuple(map(float, value.replace("\N{MINUS SIGN}", "-").split(",")))
        if len(numbers) != len(self.name.split(",")) or not all(map(math.isfinite, numbers)):
            self.fail(f"{value!r} is not {self.name} in degrees, with decimal points", param, ctx)
        return numbers


class PositionType(click.ParamType[LonLat]):
    name = "LAT,LON"

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> LonLat:
        from satcached.shapes.coordinates import parse_position

        try:
            return parse_position(value)
        except Invalid as error:
            self.fail(f"not LAT,LON: {error}", param, ctx)


class ZoomRange(click.ParamType[tuple[int, int]]):
    name = "zooms"

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> tuple[int, int]:
        match = re.fullmatch(r"([0-9]{1,2})(?:[-\N{EN DASH}]([0-9]{1,2}))?", value.strip())
        if not match or not int(match[1]) <= int(match[2] or match[1]) <= MAX_ZOOM:
            self.fail(f"{value!r} is not a range such as 12-18, within 0-{MAX_ZOOM}", param, ctx)
        return int(match[1]), int(match[2] or match[1])


class DefaultGroup(click.Group):
    """With no subcommand it runs `default`, and its subcommands' options may come first."""

    default = "list"

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        at = next((index for index, word in enumerate(args) if word in self.commands), None)
        if at is not None:
            args = [args[at], *args[:at], *args[at + 1 :]]
        elif not args or (args[0].startswith("-") and args[0] not in ctx.help_option_names):
            args = [self.default, *args]
        return super().parse_args(ctx, args)
