"""Where `satcached import` sends its tiles: to the daemon, or into a store that is not in use."""

import asyncio
import contextlib
import os
import sqlite3
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Protocol

import msgspec

from satcached.base import logs
from satcached.base.clock import Clock
from satcached.base.errors import ConfigError, SatcachedError
from satcached.cli.commands.import_sending import OnSent, send
from satcached.cli.support import layer_files
from satcached.cli.support.client import Client, UnknownRoute
from satcached.config.layer_errors import naming_layer
from satcached.config.settings import DEFAULT_LAYER, Config, StoreConfig
from satcached.store.db import schema
from satcached.store.db.connections import connect_for_reading, explain
from satcached.store.db.lock import StoreInUse, StoreLock
from satcached.store.maintenance import space
from satcached.store.tile_store import TileStore
from satcached.store.tiles import tileset
from satcached.store.tiles.memory_cache import MemoryCache
from satcached.transfer.area import AreaPart
from satcached.transfer.checking import whole_tiles
from satcached.transfer.header import (
    ImportHeader,
    TileRow,
    refuse_if_larger,
    refuse_unless_possible,
)
from satcached.transfer.importer import Importer
from satcached.transfer.read_ahead import read_ahead

_UNKNOWN_FIELD = "` is unknown; "  # how a daemon of release 1.0.0 rejects a newer field

Batches = Iterator[list[TileRow]]


class OldDaemon(SatcachedError):
    """The daemon does not know a field or a route."""


class ImportTarget(Protocol):
    """Each step gives the import's job."""

    def tileset(self) -> str | None: ...
    def begin(self, header: ImportHeader) -> Any: ...
    def add(self, job_id: str, batches: Batches, on_sent: OnSent) -> None: ...
    def add_area(self, job_id: str, part: AreaPart) -> Any: ...
    def finish(self, job_id: str) -> Any: ...
    def abort(self, job_id: str) -> Any: ...


class ThroughDaemon:
    def __init__(self, client: Client, layer: str) -> None:
        self._client, self._layer = client, layer

    def tileset(self) -> str | None:
        if self._layer != DEFAULT_LAYER:
            found = (each for each in self._client.layers() if each["name"] == self._layer)
            return next((each["tileset"] for each in found), None)
        name: str | None = self._client.get("/api/v1/status")["store"]["tileset"]
        return name

    def check(self, header: ImportHeader) -> None:
        self._post("/check", header)

    def begin(self, header: ImportHeader) -> Any:
        return self._post("", header)

    def add(self, job_id: str, batches: Batches, on_sent: OnSent) -> None:
        send(batches, lambda body: self._post(f"/{job_id}/tiles", body), on_sent)

    def add_area(self, job_id: str, part: AreaPart) -> Any:
        return self._post(f"/{job_id}/area", msgspec.msgpack.encode(part))

    def finish(self, job_id: str) -> Any:
        return self._post(f"/{job_id}/finish")

    def abort(self, job_id: str) -> Any:
        try:
            return self._post(f"/{job_id}/abort")
        except OldDaemon:
            return self._client.ask("DELETE", f"/api/v1/jobs/{job_id}")

    def _post(self, path: str, body: object = None) -> Any:
        try:
            return self._client.ask("POST", f"/api/v1/imports{path}", body)
        except SatcachedError as error:
            if isinstance(error, UnknownRoute) or _UNKNOWN_FIELD in str(error):
                raise OldDaemon(str(error)) from None
            raise


class IntoStore:
    def __init__(self, runner: asyncio.Runner, store: TileStore) -> None:
        self._store, self._importer = store, Importer(store)
        self._run: Callable[[Any], Any] = lambda step: msgspec.structs.asdict(runner.run(step))

    def tileset(self) -> str | None:
        held = self._store.db.read_on_loop(tileset.load)
        return held.name if held else None

    def begin(self, header: ImportHeader) -> Any:
        return self._run(self._importer.begin(str(uuid.uuid4()), header))

    def add(self, job_id: str, batches: Batches, on_sent: OnSent) -> None:
        with read_ahead((len(rows), whole_tiles(rows)) for rows in batches) as checked:
            for count, batch in checked:
                on_sent(count, self._run(self._importer.add_checked(job_id, batch)))

    def add_area(self, job_id: str, part: AreaPart) -> Any:
        return self._run(self._importer.add_area(job_id, part))

    def finish(self, job_id: str) -> Any:
        return self._run(self._importer.finish(job_id))

    def abort(self, job_id: str) -> Any:
        return self._run(self._importer.abort(job_id))


@contextlib.contextmanager
def receiver_for(client: Client, layer: str) -> Iterator[ImportTarget]:
    """Only one process may write a store: the daemon if it runs, else this one."""
    with contextlib.ExitStack() as stack:
        receiver: ImportTarget = ThroughDaemon(client, layer)
        if not client.is_remote:
            with contextlib.suppress(StoreInUse):
                receiver = stack.enter_context(_own_layer(client.config, layer))
        yield receiver


def check_local_store(config: StoreConfig, header: ImportHeader) -> str | None:
    """Raises the errors that an import would, and returns the tile set. Creates no store."""
    if not config.path.exists() or config.path.stat().st_size == 0:
        refuse_if_larger(header.bytes, space.tile_allowance(config))
        return None
    try:
        schema.refuse_unless_ours(config.path)
        with contextlib.closing(connect_for_reading(config.path)) as db:
            refuse_unless_possible(db, config, header)
            held = tileset.load(db)
    except sqlite3.Error as error:
        raise explain(error, config.path) from None
    return held.name if held else None


@contextlib.contextmanager
def _own_layer(config: Config, layer: str) -> Iterator[IntoStore]:
    """A daemon always holds the default layer's lock, but not that of a layer that it lacks."""
    with contextlib.ExitStack() as stack:
        main = config.store.path
        if layer != DEFAULT_LAYER:
            stack.enter_context(_for_daemons_user(main, main.parent))
            stack.callback(StoreLock(main).release)
        store = layer_files.store_of(config, layer)
        stack.enter_context(naming_layer(layer))
        if layer != DEFAULT_LAYER and not store.path.parent.is_dir():
            raise ConfigError(f"The folder of {store.path} is missing. Is its disk mounted?")
        stack.enter_context(_for_daemons_user(store.path, main if main.exists() else main.parent))
        yield stack.enter_context(_own_store(store))


@contextlib.contextmanager
def _for_daemons_user(store: Path, owned_by_daemon: Path) -> Iterator[None]:
    """The daemon's own user must be able to write a store, or a lock, that root makes."""
    new = [path for path in (store, Path(f"{store.resolve()}.lock")) if not path.exists()]
    try:
        yield
    finally:
        for path in filter(Path.exists, new) if os.geteuid() == 0 else ():
            owner = owned_by_daemon.stat()
            os.chown(path, owner.st_uid, owner.st_gid)


@contextlib.contextmanager
def _own_store(config: StoreConfig) -> Iterator[IntoStore]:
    logs.configure("error")
    stack = contextlib.AsyncExitStack()
    with asyncio.Runner() as runner:
        store = runner.run(
            stack.enter_async_context(TileStore.open(config, Clock(), MemoryCache(0)))
        )
        try:
            yield IntoStore(runner, store)
        finally:
            runner.run(stack.aclose())
