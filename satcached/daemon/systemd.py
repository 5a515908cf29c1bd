"""What systemd and the daemon tell each other. Without systemd, all of it does nothing."""

import asyncio
import contextlib
import os
import socket
from collections.abc import Callable
from pathlib import Path

from satcached.base.text import one_line

FIRST_PASSED_FD = 3
STATUS_EVERY_S = 2.0
RELOADED = "reloaded"  # any other answer on the reload socket is the reason for a refusal


def state_folder() -> Path | None:
    """Only for the service itself: a program that another service starts may inherit the folder."""
    first = os.environ.get("STATE_DIRECTORY", "").partition(":")[0]
    return Path(first) if first and "NOTIFY_SOCKET" in os.environ else None


def reload_socket() -> Path | None:
    path = os.environ.get("SATCACHED_RELOAD_SOCKET")
    return Path(path) if path else None


def notify(**fields: object) -> None:
    if not (address := os.environ.get("NOTIFY_SOCKET")):
        return
    message = "".join(f"{name}={one_line(str(value))}\n" for name, value in fields.items())
    # Never block the event loop. A lost message is harmless, since another follows.
    with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
        channel.setblocking(False)
        channel.sendto(message.encode(), "\0" + address[1:] if address[0] == "@" else address)


async def report_status(status: Callable[[], str]) -> None:
    """The ping runs on the event loop, so systemd restarts a daemon whose loop is stuck."""
    watchdog_s = int(os.environ.get("WATCHDOG_USEC", 0)) / 1e6
    while "NOTIFY_SOCKET" in os.environ:
        notify(STATUS=status(), **{"WATCHDOG": 1} if watchdog_s else {})
        await asyncio.sleep(min(STATUS_EVERY_S, watchdog_s / 4 or STATUS_EVERY_S))
    await asyncio.Future()


def has_passed_sockets() -> bool:
    return os.environ.get("LISTEN_PID") == str(os.getpid())


def passed_sockets() -> list[socket.socket]:
    """Copies, so that a start that fails leaves the sockets open for the next one."""
    count = int(os.environ.get("LISTEN_FDS", 0)) if has_passed_sockets() else 0
    passed = range(FIRST_PASSED_FD, FIRST_PASSED_FD + count)
    for handle in passed:
        os.set_inheritable(handle, False)
    return [socket.socket(fileno=os.dup(handle)) for handle in passed]
