"""The files in a folder or in a zip, read in the same way."""

import contextlib
import io
import lzma
import os
import stat
import zipfile
import zlib
from collections import defaultdict
from pathlib import Path
from typing import Protocol

from satcached.base.errors import Invalid

Place = tuple[str, ...]  # the names that lead from the top to a folder or file

_ZIP_DAMAGE = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError, ValueError)


class Tree(Protocol):
    def names(self, folder: Place) -> list[str]:
        """Sorted; none if `folder` is not a folder."""

    def read(self, file: Place, limit: int) -> bytes | None:
        """None if there is no such file, it cannot be read, or it has over `limit` bytes."""


class DiskTree:
    def __init__(self, path: Path) -> None:
        self._path = path

    def names(self, folder: Place) -> list[str]:
        path = self._path.joinpath(*folder)
        return sorted(os.listdir(path)) if path.is_dir() else []  # noqa: PTH208 (names are smaller)

    def read(self, file: Place, limit: int) -> bytes | None:
        path = os.sep.join((str(self._path), *file))  # noqa: PTH118 (a Path costs more than the read)
        with contextlib.suppress(OSError):
            found = os.stat(path)  # noqa: PTH116
            if stat.S_ISREG(found.st_mode) and found.st_size <= limit:
                with io.FileIO(path) as opened:
                    return opened.readall()
        return None


class ZipTree:
    """Nothing is unpacked to disk. The list of files is held in memory."""

    def __init__(self, path: Path) -> None:
        try:
            self._zip = zipfile.ZipFile(path)
        except (*_ZIP_DAMAGE, NotImplementedError) as error:
            raise Invalid(f"a damaged or cut-off zip ({error})") from None
        self._folders: dict[Place, dict[str, zipfile.ZipInfo]] = defaultdict(dict)
        for member in self._zip.infolist():
            if member.flag_bits & 1:
                raise Invalid("the zip has a password; unpack it first")
            # Some Windows tools write backslashes.
            names = member.filename.replace("\\", "/").split("/")
            place = tuple(name for name in names if name not in ("", "."))
            for depth, name in enumerate(place):
                self._folders[place[:depth]][name] = member

    def names(self, folder: Place) -> list[str]:
        return sorted(self._folders.get(folder, ()))

    def read(self, file: Place, limit: int) -> bytes | None:
        member = self._folders.get(file[:-1], {}).get(file[-1])
        if member is None or file in self._folders or member.file_size > limit:
            return None
        try:
            with self._zip.open(member) as opened:
                return opened.read(limit + 1)
        except RuntimeError:
            raise Invalid("the zip's kind of packing cannot be read; unpack it first") from None
        except _ZIP_DAMAGE:
            return None
