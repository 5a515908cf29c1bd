"""Options and argument types that several commands share."""

import contextlib
import copy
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
encoding_option = click.option(
    "--encoding",
    type=click.Choice(["terrarium", "mapbox"]),
    help="The new layer holds heights, in this encoding.",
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


class StrictGroup(click.Group):
    """A group whose commands refuse two values for an option that takes one.

    click itself would keep the last, and drop the others in silence.
    """

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        name, command, rest = super().resolve_command(ctx, args)
        if command and not isinstance(command, click.Group) and not ctx.resilient_parsing:
            _refuse_repeats(click.Context(command, ctx, name), rest)
        return name, command, rest


def _refuse_repeats(ctx: click.Context, args: list[str]) -> None:
    """Parses the arguments as if each option could be repeated."""
    params = [copy.copy(param) for param in ctx.command.get_params(ctx)]
    singles = [each for each in params if isinstance(each, click.Option) and not each.multiple]
    for option in singles:
        option.multiple = True
    parser = click.Command(None, params=params, add_help_option=False).make_parser(ctx)
    given = parser.parse_args(list(args))[0]
    for option in singles:
        if len(set(given.get(option.name, ()))) > 1:
            spelling = "/".join(option.opts + option.secondary_opts)
            raise click.UsageError(f"{spelling} takes one value, but was given several.", ctx)


class DefaultGroup(StrictGroup):
    """With no subcommand it runs `default`, and its subcommands' options may come first."""

    default = "list"

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        at = next((index for index, word in enumerate(args) if word in self.commands), None)
        if at is not None:
            args = [args[at], *args[:at], *args[at + 1 :]]
        elif not args or (args[0].startswith("-") and args[0] not in ctx.help_option_names):
            args = [self.default, *args]
        return super().parse_args(ctx, args)
