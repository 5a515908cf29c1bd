"""Hosts with the same tiles. One that fails while another answers is left out for a time."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Collection

from satcached.base.errors import BadTile, LinkChanged, Unreachable
from satcached.http.client import HandshakeFailed, Reply

MAX_HOSTS_PER_TILE = 3
FIRST_REST_S = 30.0
LONGEST_REST_S = 900.0
# A silent host is given this long, or on a slow link this many times what an answer lately took.
LEAST_PATIENCE_S = 2.0
PATIENCE_FACTOR = 4

# Given a host's number, and a function to call when its answer begins.
Ask = Callable[[int, Callable[[], None]], Awaitable[Reply]]


class Mirrors:
    """The hosts of one tile server, and the choice of which to ask."""

    def __init__(
        self,
        count: int,
        absent_statuses: Collection[int] = (),
        monotonic: Callable[[], float] = time.monotonic,
    ) -> None:
        self._count = count
        self._absent_statuses = absent_statuses
        self._monotonic = monotonic
        self._resting: dict[int, tuple[float, float]] = {}  # until when, and for how long
        self._slowest_s = 0.0

    def ask(self, preferred: int, ask: Ask) -> Awaitable[Reply]:
        """The first good reply. If there is none, an error reply comes before an exception."""
        return ask(0, lambda: None) if self._count == 1 else self._ask_several(preferred, ask)

    async def _ask_several(self, preferred: int, ask: Ask) -> Reply:
        untried = self._order(preferred)
        tried: dict[asyncio.Future[Reply], int] = {}
        answering: set[int] = set()
        pending: set[asyncio.Future[Reply]] = set()
        try:
            while untried or pending:
                if untried and not any(tried[task] in answering for task in pending):
                    host = untried.pop(0)
                    task = asyncio.ensure_future(ask(host, self._timer(host, answering)))
                    tried[task] = host
                    pending.add(task)
                patience_s = max(LEAST_PATIENCE_S, PATIENCE_FACTOR * self._slowest_s)
                done, pending = await asyncio.wait(
                    pending, timeout=patience_s, return_when=asyncio.FIRST_COMPLETED
                )
                for finished in done:
                    if not self._has_failed(finished):
                        hosts = list(tried.values())
                        self._blame(hosts[: hosts.index(tried[finished])])
                        self._resting.pop(tried[finished], None)
                        return finished.result()
        finally:
            for attempt in tried:
                attempt.cancel()
            await asyncio.gather(*tried, return_exceptions=True)  # they meter what they sent
        best = min(tried, key=_says_least)
        failed = [error for task in tried if isinstance(error := task.exception(), HandshakeFailed)]
        if failed and isinstance(best.exception(), Unreachable):
            raise HandshakeFailed(str(failed[0]), sum(error.cost for error in failed))
        return best.result()

    def _order(self, preferred: int) -> list[int]:
        now = self._monotonic()
        hosts = [(preferred + step) % self._count for step in range(self._count)]
        # Only a tile's own host is tried again, so that a fallback is to one that works.
        if (rest := self._resting.get(hosts[0])) and rest[0] <= now:
            longer_s = min(2 * rest[1], LONGEST_REST_S)
            self._resting[hosts[0]] = now + longer_s, longer_s  # one request finds out
            hosts[1:] = sorted(hosts[1:], key=self._resting.__contains__)
        else:
            hosts.sort(key=self._resting.__contains__)
        return hosts[:MAX_HOSTS_PER_TILE]

    def _timer(self, host: int, answering: set[int]) -> Callable[[], None]:
        began = self._monotonic()

        def answer_begins() -> None:
            answering.add(host)
            self._slowest_s = max(self._monotonic() - began, 0.8 * self._slowest_s)

        return answer_begins

    def _has_failed(self, attempt: asyncio.Future[Reply]) -> bool:
        try:
            status = attempt.result().status
        except LinkChanged:
            raise
        except (BadTile, Unreachable):
            return True
        return status >= 500 and status not in self._absent_statuses

    def _blame(self, hosts: list[int]) -> None:
        for host in hosts:
            self._resting.setdefault(host, (self._monotonic() + FIRST_REST_S, FIRST_REST_S))


def _says_least(attempt: asyncio.Future[Reply]) -> tuple[bool, bool]:
    """The link is not called down if any host was reached."""
    return attempt.exception() is not None, isinstance(attempt.exception(), Unreachable)
