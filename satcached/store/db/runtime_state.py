"""A file in the runtime folder, for what the store cannot take. It lasts until a reboot."""

import contextlib
import os
import zlib
from collections.abc import Mapping
from pathlib import Path

import msgspec

from satcached.base.disk import PRIVATE, atomic_write


class RuntimeState:
    """Named values of one store, as JSON in the runtime folder. With no such folder, none."""

    def __init__(self, store_path: Path) -> None:
        of_service = os.environ.get("RUNTIME_DIRECTORY", "").partition(":")[0]
        folder = of_service or os.environ.get("XDG_RUNTIME_DIR")
        name = f"satcached-{zlib.crc32(bytes(store_path.resolve())):08x}.json"
        self.path = Path(folder, name) if folder else None
        self.exists = False
        self.writes = 0

    def read(self) -> dict[str, object]:
        values: dict[str, object] = {}
        with contextlib.suppress(OSError, msgspec.DecodeError):
            if self.path:
                values = msgspec.json.decode(self.path.read_bytes(), type=dict[str, object])
                self.exists = True
        return values

    def write(self, values: Mapping[str, object]) -> bool:
        """False if it could not. The folder is in memory, so this may run on the event loop."""
        self.writes += 1
        if self.path is None:
            return False
        try:
            with atomic_write(self.path, mode=PRIVATE, is_only_writer=True) as draft:
                draft.write_bytes(msgspec.json.encode(values))
        except OSError:
            return False
        self.exists = True
        return True

    def remove(self) -> None:
        with contextlib.suppress(OSError):
            if self.path and self.exists:
                self.path.unlink(missing_ok=True)
                self.exists = False
