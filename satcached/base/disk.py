"""Writes a file so that it appears whole or not at all, even through a power cut."""

import contextlib
import errno
import os
from collections.abc import Iterator
from pathlib import Path

PRIVATE = 0o600  # a mode for secrets
_USUAL = 0o666


@contextlib.contextmanager
def atomic_write(
    path: Path, *, mode: int = _USUAL, replace: bool = True, is_only_writer: bool = False
) -> Iterator[Path]:
    """Yields an empty file to fill. If the block ends well, that file becomes `path`."""
    with draft_of(path, mode=mode, is_only_writer=is_only_writer) as draft:
        yield draft
        publish(draft, path, replace=replace)


@contextlib.contextmanager
def draft_of(path: Path, *, mode: int = _USUAL, is_only_writer: bool = False) -> Iterator[Path]:
    """An empty file beside `path`, with `mode` from its creation. It is gone after the block.

    An only writer's draft has a fixed name, so power cuts leave at most one behind.
    """
    unique = "" if is_only_writer else f".{os.urandom(4).hex()}"
    draft = path.with_name(f".{path.name}{unique}.part")
    draft.unlink(missing_ok=True)
    draft.touch(mode, exist_ok=False)
    try:
        yield draft
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def publish(draft: Path, path: Path, *, replace: bool = True) -> None:
    """Gives a finished file its name, and flushes both. Without `replace`: FileExistsError."""
    sync(draft)
    if replace:
        draft.replace(path)
    else:
        _name_if_free(draft, path)
    sync(path.parent)


def sync(path: Path) -> None:
    """Flushes a file, or a folder's entries, to disk."""
    handle = os.open(path, os.O_RDONLY)
    try:
        os.fsync(handle)
    finally:
        os.close(handle)


def _name_if_free(draft: Path, path: Path) -> None:
    try:
        os.link(draft, path)  # unlike a rename, it fails if the name is taken
    except OSError:
        if os.path.lexists(path):
            raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST), str(path)) from None
        draft.replace(path)  # FAT, as on a USB stick, has no hard links
