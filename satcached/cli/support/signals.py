"""Lets a command clean up when it is told to stop, or its terminal closes."""

import signal
import sys
import threading
from collections.abc import Callable

import click

_STOPS = (signal.SIGTERM, signal.SIGHUP)


def exit_on_stop_signals() -> Callable[[], None]:
    """The first such signal raises SystemExit, so `finally` blocks run. Later ones are ignored.

    Returns a function that has the first ignored too, for last steps that must not be cut short.
    """
    is_ending = False

    def begin_ending() -> None:
        nonlocal is_ending
        is_ending = True

    def stop(number: int, _: object) -> None:
        if not is_ending:
            begin_ending()
            sys.exit(128 + number)

    def handle(number: int) -> None:
        before = signal.signal(number, stop)
        click.get_current_context().call_on_close(lambda: signal.signal(number, before))

    if threading.current_thread() is threading.main_thread():  # no other may set a handler
        for number in _STOPS:
            if signal.getsignal(number) is not signal.SIG_IGN:  # nohup
                handle(number)
    return begin_ending
