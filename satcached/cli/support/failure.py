"""How a command ends when it fails: one line that names the cause, and an exit status."""

import contextlib
import sys
from collections.abc import Iterator
from typing import NoReturn

from satcached.base.errors import ConfigError, SatcachedError
from satcached.base.text import one_line

EXIT_CONFIG = 78  # sysexits.h


@contextlib.contextmanager
def explaining_errors() -> Iterator[None]:
    try:
        yield
    except SatcachedError as error:
        fail(str(error), EXIT_CONFIG if isinstance(error, ConfigError) else 1)
    except OSError as error:
        if error.filename is None:
            raise
        fail(f"{error.filename}: {error.strerror}", 1)


def fail(message: str, status: int) -> NoReturn:
    print(f"Error: {one_line(message)}", file=sys.stderr)
    sys.exit(status)
