"""satcached layers"""

from typing import Any

import click

from satcached.cli.support import display
from satcached.cli.support.client import Client, with_client
from satcached.config.units import format_size


@click.command("layers")
@with_client
def command(client: Client, as_json: bool) -> None:
    """List the layers, with what each holds."""
    layers = client.layers()
    if as_json:
        display.print_json({"layers": layers})
        return
    show_layers(layers)
    for layer in layers:
        for problem in layer["problems"]:
            display.say(f"PROBLEM: {problem}")


def show_layers(layers: list[Any]) -> None:
    header = ("Layer", "Kind", "Upstream", "Format", "Zoom", "Tiles", "Store", "Pinned")
    display.table(header, map(_row, layers))


def _row(layer: Any) -> tuple[object, ...]:
    is_counted = layer["file_bytes"] is not None
    return (
        layer["name"],
        layer["kind"],
        "none" if layer["state"] == "no-upstream" else layer["state"],
        layer["format"],
        display.zooms_of(layer),
        layer["tiles"],
        display.share(layer["file_bytes"], layer["max_size"]) if is_counted else "",
        format_size(layer["pinned_bytes"]) if is_counted else "",
    )
