"""The daemon's config file and, under systemd, the copy of the last one that worked."""

import asyncio
import contextlib
from collections.abc import Callable
from pathlib import Path

import structlog
from msgspec.structs import asdict

from satcached.base import disk
from satcached.config import config_file
from satcached.config.settings import Config
from satcached.daemon.daemon import with_fixed_keys

log = structlog.get_logger()

WATCH_EVERY_S = 1.0

_Version = tuple[int, int] | None


class ConfigFiles:
    """The config file and its last good copy. It loads either, and watches for changes.

    A reload that postpones keys has a second copy, because no start has tried those keys.
    """

    def __init__(
        self, path: Path | None, adapt: Callable[[Config], Config], state_folder: Path | None
    ) -> None:
        """With no `state_folder`, no copy is kept."""
        self.path, self._adapt = path, adapt
        self.copy_path = state_folder / f"{path.name}.last-good" if state_folder and path else None
        self._loaded = b""
        self._watched: dict[Path, _Version] = {path: _version_of(path)} if path else {}

    def load(self) -> Config:
        if self.path is None:
            return self._adapt(config_file.load(None))
        self._loaded = config_file.read(self.path)
        return self._decode(self._loaded, self.path)

    def load_last_good(self) -> Config:
        """Its relative paths start at the config file's folder, as they did when it worked."""
        assert self.path and self.copy_path
        config = self._decode(config_file.read(self.copy_path), self.path)
        if (reload_path := _reload_copy(self.copy_path)).is_file():
            reloaded = self._decode(config_file.read(reload_path), self.path)
            config, _ = with_fixed_keys(reloaded, config)
        return config

    async def keep_as_good(self, *, is_whole: bool = True) -> str | None:
        """Call when what `load` last gave is in force. Returns the problem, if it is not kept."""
        if self.copy_path:
            try:
                await asyncio.to_thread(_keep, self.copy_path, self._loaded, is_whole)
            except OSError as error:
                log.warning("the last good config cannot be saved", reason=error.strerror)
                return (
                    f"The last good config cannot be saved: {error.strerror}. "
                    "A start with a wrong config would use older settings."
                )
        return None

    async def wait_for_change(self) -> None:
        """Of the config, or a secret that it names. One that is being written is waited for."""
        before = now = self._watched
        while now == self._watched or now != before:
            await asyncio.sleep(WATCH_EVERY_S)
            before, now = now, {path: _version_of(path) for path in self._watched}
        self._watched = now

    def _decode(self, data: bytes, path: Path) -> Config:
        config = config_file.decode(data, path)
        for section in filter(None, (config.auth, config.follow, *config.all_layers().values())):
            for key, named in asdict(section).items():
                if key.endswith("_file") and named:
                    # If `named` is systemd's copy, the original is most likely beside the config.
                    found = {each: _version_of(each) for each in (named, path.parent / named.name)}
                    self._watched = found | self._watched
        return self._adapt(config)


def _version_of(path: Path) -> _Version:
    with contextlib.suppress(OSError):
        status = path.stat()
        return status.st_ino, status.st_ctime_ns
    return None


def _reload_copy(copy_path: Path) -> Path:
    return copy_path.with_suffix(".last-reload")


def _keep(copy_path: Path, data: bytes, is_whole: bool) -> None:
    """The reload's copy overrules the other. So it is never the older, even after a power cut."""
    reload_path = _reload_copy(copy_path)
    has_reload_copy = reload_path.exists()
    if has_reload_copy or not is_whole:
        _save(reload_path, data)
    if is_whole:
        _save(copy_path, data)
        if has_reload_copy:
            reload_path.unlink()


def _save(path: Path, data: bytes) -> None:
    with contextlib.suppress(OSError):
        if path.read_bytes() == data:
            return
    # Only for its owner: a config may hold a provider's key.
    with disk.atomic_write(path, mode=disk.PRIVATE, is_only_writer=True) as draft:
        draft.write_bytes(data)
