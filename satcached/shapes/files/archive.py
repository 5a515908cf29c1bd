"""The files inside a zip or a gzip file."""

import contextlib
import gzip
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import PurePosixPath
from typing import IO

from satcached.base.errors import Invalid, TooLarge
from satcached.config.units import format_size
from satcached.shapes.files.textfile import CHUNK

MAX_MEMBERS = 5000

_MEMBER_MARK = b"PK\x01\x02"
_DAMAGE = (zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, EOFError)


@contextlib.contextmanager
def refusing_damage() -> Iterator[None]:
    """Damage shows only as the files inside are read."""
    try:
        yield
    except _DAMAGE:
        raise _damaged() from None


def _damaged() -> Invalid:
    return Invalid("The archive is damaged, cut off or encrypted.")


class Zip:
    """A zip file's members, without folders and hidden files."""

    def __init__(self, file: IO[bytes]) -> None:
        # Counted first, because opening a zip takes memory for each of its members.
        file.seek(0)
        if (
            sum(data.count(_MEMBER_MARK) for data in iter(lambda: file.read(CHUNK), b""))
            > MAX_MEMBERS
        ):
            raise TooLarge(f"The archive holds over {MAX_MEMBERS:,} files.")
        try:
            self._zip = zipfile.ZipFile(file)
        except (RuntimeError, ValueError, OverflowError, OSError):
            raise _damaged() from None
        members = {each.filename.replace("\\", "/"): each for each in self._zip.infolist()}
        self._members = {name: each for name, each in members.items() if _is_content(name)}
        self.names = sorted(self._members)

    def size(self, name: str) -> int:
        """Reading never gives more than this."""
        return self._members[name].file_size

    def open(self, name: str) -> IO[bytes]:
        if self._members[name].compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise Invalid("The archive is packed in an unusual way; unpack it first.")
        try:
            return self._zip.open(self._members[name])
        except (RuntimeError, ValueError, OverflowError, OSError):
            raise _damaged() from None


def _is_content(name: str) -> bool:
    """Not a folder, and not what macOS adds."""
    path = PurePosixPath(name)
    return not (name.endswith("/") or path.name.startswith(".") or "__MACOSX" in path.parts)


def open_gzip(file: IO[bytes], max_bytes: int) -> tuple[IO[bytes], int]:
    """The file inside, and its size."""
    file.seek(0)
    inner: IO[bytes] = gzip.GzipFile(fileobj=file, mode="rb")  # type: ignore[assignment]
    while inner.read(CHUNK):
        if inner.tell() > max_bytes:
            raise unpacks_too_large(max_bytes)
    return inner, inner.tell()


def unpacks_too_large(max_bytes: int) -> TooLarge:
    return TooLarge(f"The archive unpacks to over {format_size(max_bytes)}.")
