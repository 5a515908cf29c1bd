"""`make system` runs these tests. They need root and a Debian mirror, so `make test` does not."""

import os
import signal

import pytest

from tests.system import package
from tests.system.machine import Machine, obstacle

collect_ignore_glob = [] if os.environ.get("SYSTEM") else ["test_*.py"]


@pytest.fixture(scope="session", autouse=True)
def _allowed_here():
    if reason := obstacle():
        pytest.exit(f"The system tests cannot run here: {reason}.", returncode=2)
    for number in (signal.SIGTERM, signal.SIGHUP):  # clean up, as after Ctrl-C
        signal.signal(number, signal.default_int_handler)


@pytest.fixture(scope="session")
def deb():
    return package.build()


@pytest.fixture
def machine():
    with Machine() as booted:
        yield booted
