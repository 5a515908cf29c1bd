"""Options and argument types that several commands share."""

from pathlib import Path
from typing import Any

import click

from satcached.units import Quantity

config_option = click.option(
    "--config",
    "config_path",
    type=click.Path(path_type=Path),
    envvar="SATCACHED_CONFIG",
    metavar="FILE",
    help="The config file (or $SATCACHED_CONFIG). Without one, every key has its default.",
)
demo_option = click.option(
    "--demo", is_flag=True, help="Use the demo: made-up tiles, in a store of its own."
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print the answer as JSON.")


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
