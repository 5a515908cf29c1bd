"""Notices a link that drops everything, long before `upstream.timeout` would.

It goes by packets, not by answers. A server that thinks for long still acknowledges probes, and on
a crowded link some connection still receives.
"""

import asyncio
from collections.abc import Callable

from satcached.base.errors import Unreachable
from satcached.http.exchange import Exchange
from satcached.http.metered_socket import PROBE_EVERY_S

CHECK_EVERY_S = 0.5
START_PROBES_AFTER_S = 1.0
SILENT_AFTER_S = 8.5  # time for a probe to be sent, and to wait in a queue of 6 s
SILENT_AFTER_ROUND_TRIPS = 3
# Requests that began later, such as those to a mirror, end with the first if they waited this much.
SHARE_FOR_OTHERS = 0.45


class SilenceWatch:
    """The watch over one pool's requests, which ends them when no packet comes.

    Its timer runs only while a request is open. Time is counted in checks, so a pause of this
    process is not taken for silence.
    """

    def __init__(self, exchanges: set[Exchange], on_silence: Callable[[], None]) -> None:
        self._exchanges, self._on_silence = exchanges, on_silence
        self._timer: asyncio.TimerHandle | None = None
        self._quiet_s = self._round_trip_s = 0.0
        self._is_reported = False

    def add(self, exchange: Exchange) -> None:
        # Later tries get the whole timeout, or a link with a very long round trip would never do.
        if self._is_reported:
            exchange.bear_silence()
        self._exchanges.add(exchange)
        self._start()

    def _start(self) -> None:
        if self._timer is None:
            self._timer = asyncio.get_running_loop().call_later(CHECK_EVERY_S, self._check)

    def stop(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer, self._is_reported = None, False

    def heard(self, exchange: Exchange) -> None:
        self._quiet_s, self._is_reported = 0, False
        exchange.note_packet()
        for sock in exchange.sockets:
            if sock.counters and sock.counters.round_trip_us:
                self._round_trip_s = sock.counters.round_trip_us / 1e6

    def _check(self) -> None:
        self._timer = None
        if not self._exchanges:
            return
        self._start()
        self._quiet_s += CHECK_EVERY_S
        for exchange in list(self._exchanges):
            exchange.note_silence(CHECK_EVERY_S)
            if sum(sock.listen() for sock in exchange.sockets):
                self.heard(exchange)
        if self._quiet_s < START_PROBES_AFTER_S:
            return
        limit = max(SILENT_AFTER_S, PROBE_EVERY_S + SILENT_AFTER_ROUND_TRIPS * self._round_trip_s)
        for exchange in self._exchanges:
            for sock in exchange.sockets:
                sock.set_probing(True)
        watched = [exchange for exchange in self._exchanges if not exchange.is_patient]
        if self._quiet_s < limit or all(exchange.quiet_s < limit for exchange in watched):
            return
        for exchange in watched:
            if exchange.quiet_s >= limit * SHARE_FOR_OTHERS:
                exchange.expect_no_more()
                exchange.break_off(Unreachable(f"No packet has come back for {limit:.1f} s."))
        self._is_reported = True
        self._on_silence()
