"""Backs up several layers into one folder, which appears whole or not at all."""

import contextlib
import os
import shutil
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from sqlite3 import Connection

import msgspec

from satcached.base import disk
from satcached.base.errors import Conflict, SatcachedError, StoreError
from satcached.config.settings import DEFAULT_LAYER, StoreConfig, for_layer
from satcached.store.jobs import job_rows
from satcached.store.maintenance import backup

INDEX = "backup.json"
MAX_SNAPSHOT_TRIES = 50


class LayerCopy(msgspec.Struct):
    name: str
    restore_to: str
    file: str | None = None
    bytes: int = 0
    error: str | None = None


class _Index(msgspec.Struct):
    layers: list[LayerCopy]


def back_up_layers(
    stores: Mapping[str, StoreConfig], target: Path, progress: Callable[[str], backup.Progress]
) -> tuple[Path, list[LayerCopy]]:
    """Returns the folder. If a layer fails, that is `target`.incomplete, and `target` stays."""
    target = target.resolve()
    copies = {name: LayerCopy(name, str(store.path)) for name, store in stores.items()}
    paths, names = [store.path.resolve() for store in stores.values()], _file_names(stores)
    try:
        _refuse_unless_replaceable(target, paths)
        with _draft_of(target) as draft:
            with _snapshots(stores, copies) as sources:
                for name, source in sources.items():
                    with _noting_failure(copies[name]):
                        size = backup.write(
                            stores[name], source, draft / names[name], progress(name)
                        )
                        copies[name].file, copies[name].bytes = names[name], size
            index = _Index(list(copies.values()))
            if errors := [copy.error for copy in index.layers if copy.error]:
                if len(errors) == len(copies):
                    raise StoreError(" ".join(errors))
                target = target.with_name(f"{target.name}.incomplete")
                _refuse_unless_replaceable(target, paths)
            (draft / INDEX).write_bytes(msgspec.json.format(msgspec.json.encode(index)))
            disk.sync(draft / INDEX)
            disk.sync(draft)
            _swap(draft, target)
    except OSError as error:
        raise StoreError(f"{target}: {error.strerror}") from None
    return target, index.layers


def _file_names(stores: Mapping[str, StoreConfig]) -> dict[str, str]:
    """The stores' own names, unless two clash, as they may on a disk that ignores case."""
    own = {name: store.path.name for name, store in stores.items()}
    are_distinct = len({INDEX, *map(str.lower, own.values())}) > len(own)
    return own if are_distinct else {name: f"{name}.mbtiles" for name in stores}


@contextlib.contextmanager
def _noting_failure(copy: LayerCopy) -> Iterator[None]:
    try:
        yield
    except SatcachedError as error:
        copy.error = for_layer(copy.name, str(error))


@contextlib.contextmanager
def _snapshots(
    stores: Mapping[str, StoreConfig], copies: Mapping[str, LayerCopy]
) -> Iterator[dict[str, Connection]]:
    """No job changes while they are taken, so together they are what a kill could have left."""
    for _ in range(MAX_SNAPSHOT_TRIES):
        with contextlib.ExitStack() as stack:
            before, sources = _job_states(stores), {}
            for name in sorted(stores, key=lambda name: name != DEFAULT_LAYER):
                copies[name].error = None
                with _noting_failure(copies[name]):
                    sources[name] = stack.enter_context(backup.snapshot(stores[name].path))
            if _job_states(stores) == before:
                yield sources
                return
    raise Conflict("Jobs are changing too fast for a backup; try again.")


def _job_states(stores: Mapping[str, StoreConfig]) -> list[tuple[object, ...]]:
    if DEFAULT_LAYER in stores:
        with contextlib.suppress(SatcachedError), backup.snapshot(stores[DEFAULT_LAYER].path) as db:
            return [
                (j.id, j.status, j.pinned, j.finished_at) for j in job_rows.page(db, None, None, -1)
            ]
    return []


def _refuse_unless_replaceable(target: Path, stores: list[Path]) -> None:
    """A folder is replaced only if it holds an earlier backup, and nothing else."""
    if any(store.is_relative_to(target) for store in stores):
        raise Conflict(f"{target} holds the store itself.")
    if not target.is_dir():
        backup.refuse_unless_replaceable(target)
        return
    with contextlib.suppress(FileNotFoundError, msgspec.DecodeError):
        index = msgspec.json.decode((target / INDEX).read_bytes(), type=_Index)
        if {path.name for path in target.iterdir()} <= {
            INDEX,
            *(copy.file for copy in index.layers),
        }:
            return
    raise Conflict(f"{target} is not a folder that holds only a backup; choose a new name.")


@contextlib.contextmanager
def _draft_of(target: Path) -> Iterator[Path]:
    """Its name is fixed, so killed backups leave at most one."""
    work = target.with_name(f".{target.name}.parts")
    work.mkdir(exist_ok=True)
    handle = os.open(work, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
    with contextlib.ExitStack() as stack:
        stack.callback(os.close, handle)
        if not backup.take_lock(handle, work):
            raise Conflict(f"Another backup is writing {target}.")
        _tidy(work)
        stack.callback(work.rmdir)
        stack.callback(_tidy, work)
        (work / "new").mkdir()
        yield work / "new"


def _swap(draft: Path, target: Path) -> None:
    """No rename replaces a folder, so the earlier backup waits in `old` for a moment."""
    old = draft.with_name("old")
    old.mkdir()
    with contextlib.suppress(FileNotFoundError):
        target.rename(old / target.name)
    draft.rename(target)
    disk.sync(target.parent)


def _tidy(work: Path) -> None:
    """Empties the work folder. An earlier backup that was not replaced after all is put back."""
    for earlier in work.glob("old/*") if (work / "new").exists() else ():
        if not (place := work.with_name(earlier.name)).exists():
            earlier.rename(place)
    for folder in work.iterdir():
        shutil.rmtree(folder)
