"""Notices what other programs do to a store's file while it is open."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from pathlib import Path


class FileWatch:
    """Tells whether the path still names the open file, and counts writes that were not ours.

    SQLite notices neither. It reads on from the file that it opened, and from pages in memory.
    """

    def __init__(self, path: Path) -> None:
        self.outside_writes = 0
        self.was_emptied = False
        self._path, self._log = path, Path(f"{path.resolve()}-wal")
        self._lock = threading.Lock()
        self._identity: tuple[int, int] | None = None  # None until the file is made
        self._file_stamp = self._log_stamp = (0, 0)
        self._may_write_file: Callable[[], bool] | None = None  # set during a write of ours
        self._fault: str | None = None
        self._compare(is_file_ours=True, is_log_ours=True)

    def look(self) -> str | None:
        """Why the open file is not the one that the next start would open, if that is so."""
        with self._lock:
            ours = self._may_write_file
            self._compare(is_file_ours=bool(ours and ours()), is_log_ours=bool(ours))
            return self._fault

    @contextlib.contextmanager
    def own_write(self, may_write_file: Callable[[], bool] = lambda: True) -> Iterator[None]:
        """Most writes go only to the log. A change of the file is then still not ours."""
        self.look()
        with self._lock:
            self._may_write_file = may_write_file
        try:
            yield
        finally:
            self.look()
            with self._lock:
                self._may_write_file = None

    def _compare(self, *, is_file_ours: bool, is_log_ours: bool) -> None:
        try:
            file = self._path.stat()
        except OSError as error:
            self._fault = f"{self._path}: {error.strerror}." if self._identity else None
            return
        self._identity = self._identity or (file.st_dev, file.st_ino)
        if self._identity != (file.st_dev, file.st_ino):
            self._fault = f"{self._path} was replaced while it was in use; restart the daemon."
            return
        # A program can put a file's mtime back, but not its ctime. Readers change the log's ctime.
        file_stamp, log_stamp = (file.st_size, file.st_ctime_ns), (0, 0)
        with contextlib.suppress(OSError):
            if (log := self._log.stat()).st_size:
                log_stamp = log.st_size, log.st_mtime_ns
        self.was_emptied |= file.st_size == 0 < self._file_stamp[0]
        self.outside_writes += (file_stamp != self._file_stamp and not is_file_ours) or (
            log_stamp != self._log_stamp and not is_log_ours
        )
        self._fault, self._file_stamp, self._log_stamp = None, file_stamp, log_stamp
