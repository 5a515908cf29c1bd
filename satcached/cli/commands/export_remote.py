"""satcached export --url: the daemon writes the file, and this command downloads it."""

import contextlib
from pathlib import Path
from typing import Any
from urllib.parse import urlencode

import msgspec

from satcached.base.errors import Invalid, NotFound, SatcachedError, Unavailable
from satcached.cli.support import display
from satcached.cli.support.client import Client, UnknownRoute
from satcached.config.units import format_count, format_size
from satcached.tilefiles import open_tiles
from satcached.transfer.draft import draft_of
from satcached.transfer.scan import ImportScan

LONGEST_SILENCE_S = 600
CHUNK_BYTES = 256_000
MAX_LINE_BYTES = 100_000
KILOBYTE = 1000


def export_job(client: Client, file: Path, job: str, layer: str | None, as_json: bool) -> None:
    with draft_of(file) as draft:  # first, so that a wrong folder costs the daemon no work
        path = client.job_path(job)
        layers = [each["name"] for each in client.get(path).get("layers", ())]
        if layer is None and len(layers) > 1:
            raise Invalid(f"The job has the layers {', '.join(layers)}; choose one with --layer.")
        query = {"format": file.suffix.lower()[1:]} | ({"layer": layer} if layer else {})
        made = _have_written(client, f"{path}/export?{urlencode(query)}")
        _download(client, made, draft)
        with display.Meter("Checking", None) as meter:
            scan = ImportScan(open_tiles(draft), file.name, None, meter.step)
    tiles, area = scan.header.tiles, scan.area
    for warning in made["warnings"]:
        display.warn(warning, err=True)
    if area and area.absent:
        display.warn(f"only {tiles:,} of the job's {area.tiles:,} tiles are here.", err=True)
    if as_json:
        missing = area.missing + area.unlisted if area else 0
        display.print_json({"tiles_exported": tiles, "tiles_missing": missing})
    else:
        size = format_size(made["bytes"])
        display.say(f"Exported {format_count(tiles)} ({size}) from {client.url} to {file}.")


def _have_written(client: Client, path: str) -> Any:
    """The answer is lines of JSON: progress, and then the file's address or an error."""
    try:
        answer = client.open("POST", path, timeout_s=LONGEST_SILENCE_S)
    except UnknownRoute:
        raise NotFound("The daemon is too old to send a file; export on its machine.") from None
    with answer, client.reading(), contextlib.ExitStack() as stack:
        meter = None
        while line := answer.readline(MAX_LINE_BYTES):
            said = msgspec.json.decode(line)
            if "error" in said:
                raise SatcachedError(said["error"]["message"])
            if "path" in said:
                return said
            meter = meter or stack.enter_context(display.Meter("Exporting", said["total"]))
            meter.show(said["done"])
    raise Unavailable("The daemon stopped before the file was ready. Nothing was written.")


def _download(client: Client, made: Any, draft: Path) -> None:
    with (
        client.open("GET", made["path"]) as answer,
        draft.open("wb") as out,
        display.Meter("Downloading", made["bytes"] // KILOBYTE, "kB") as meter,
    ):
        while lacking := made["bytes"] - out.tell():
            with client.reading():
                chunk = answer.read(min(lacking, CHUNK_BYTES))
            if not chunk:
                raise Unavailable("The download was cut off. Nothing was written.")
            out.write(chunk)
            meter.show(out.tell() // KILOBYTE)
