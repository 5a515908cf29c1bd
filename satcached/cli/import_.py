"""satcached import"""

import asyncio
import contextlib
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Protocol

import click
import msgspec

from satcached import logs
from satcached.cli import display
from satcached.cli.client import Client, with_client
from satcached.clock import Clock
from satcached.config import StoreConfig
from satcached.errors import Invalid
from satcached.formats.tiles import open_tiles
from satcached.formats.tiles.source import Scheme
from satcached.store.lock import StoreInUse
from satcached.store.store import Store
from satcached.transfer.importer import Importer, Offer, Parcel
from satcached.transfer.survey import Survey
from satcached.units import format_count, format_size


@click.command("import")
@click.argument("file", type=click.Path(exists=True, path_type=Path))
@click.option(
    "--scheme",
    type=click.Choice(["xyz", "tms"], case_sensitive=False),
    help="The file's row order, if its map comes out mirrored: xyz counts from the north.",
)
@click.option("--name", help="For the job that pins the tiles; by default, the file's name.")
@with_client
def command(
    client: Client, as_json: bool, file: Path, scheme: Scheme | None, name: str | None
) -> None:
    """Add and pin the tiles of MBTiles, PMTiles or a z/x/y folder."""
    if not client.is_remote and file.resolve() == client.config.store.path.resolve():
        raise Invalid(f"{file} is store.path itself; give store.path a new name first.")
    name = name or file.resolve().name.encode(errors="replace").decode()
    try:
        with display.Meter("Reading", None) as meter:
            survey = Survey(open_tiles(file), name, scheme, meter.step)
    except Invalid as error:
        raise Invalid(f"{file}: {error}") from None
    with _receiver(client) as receiver, display.Meter("Importing", survey.offer.tiles) as meter:
        job_id = receiver.begin(survey.offer)["id"]
        for batch in survey.batches():
            receiver.add(job_id, batch)
            meter.step(len(batch))
        job = receiver.finish(job_id)
    imported, skipped = (
        job["tiles_total"],
        survey.bad_rows + survey.offer.tiles - job["tiles_total"],
    )
    if as_json:
        report = {"job_id": job_id, "tiles_imported": imported, "tiles_skipped": skipped}
        display.print_json(report | {"scheme": survey.scheme})
        return
    display.say(
        f"Imported {format_count(imported)}, zoom {job['min_zoom']}-{job['max_zoom']} "
        f"({format_size(job['bytes_downloaded'])} new), pinned as job {job_id[:8]}."
    )
    if skipped:
        display.say(f"Skipped {format_count(skipped, 'row')} with a bad or repeated tile.")


class Receiver(Protocol):
    """Each step returns the import's job."""

    def begin(self, offer: Offer) -> Any: ...
    def add(self, job_id: str, batch: list[Parcel]) -> Any: ...
    def finish(self, job_id: str) -> Any: ...


class ThroughDaemon:
    def __init__(self, client: Client) -> None:
        self._ask = client.ask

    def begin(self, offer: Offer) -> Any:
        return self._ask("POST", "/api/v1/imports", offer)

    def add(self, job_id: str, batch: list[Parcel]) -> Any:
        return self._ask("POST", f"/api/v1/imports/{job_id}/tiles", msgspec.msgpack.encode(batch))

    def finish(self, job_id: str) -> Any:
        return self._ask("POST", f"/api/v1/imports/{job_id}/finish")


class IntoStore:
    def __init__(self, runner: asyncio.Runner, store: Store) -> None:
        self._importer = Importer(store)
        self._run: Callable[[Any], Any] = lambda step: msgspec.structs.asdict(runner.run(step))

    def begin(self, offer: Offer) -> Any:
        return self._run(self._importer.begin(offer))

    def add(self, job_id: str, batch: list[Parcel]) -> Any:
        return self._run(self._importer.add(job_id, batch))

    def finish(self, job_id: str) -> Any:
        return self._run(self._importer.finish(job_id))


@contextlib.contextmanager
def _receiver(client: Client) -> Iterator[Receiver]:
    """Only one process may write a store: the daemon if it runs, else this one."""
    with contextlib.ExitStack() as stack:
        receiver: Receiver = ThroughDaemon(client)
        if not client.is_remote:
            with contextlib.suppress(StoreInUse):
                receiver = stack.enter_context(_own_store(client.config.store))
        yield receiver


@contextlib.contextmanager
def _own_store(config: StoreConfig) -> Iterator[IntoStore]:
    logs.configure("error")
    is_new, stack = not config.path.exists(), contextlib.AsyncExitStack()
    with asyncio.Runner() as runner:
        store = runner.run(stack.enter_async_context(Store.open(config, Clock())))
        try:
            yield IntoStore(runner, store)
        finally:
            runner.run(stack.aclose())
            if is_new and os.geteuid() == 0:  # the daemon's own user must be able to write it
                folder = config.path.parent.stat()
                os.chown(config.path, folder.st_uid, folder.st_gid)
