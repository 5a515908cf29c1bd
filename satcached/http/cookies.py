"""Cookies, in memory. Each goes back to the origin that set it, whatever domain it names."""

import contextlib
import math
import re
import time
from collections.abc import Callable, Hashable, Iterable
from email.utils import parsedate_to_datetime

from satcached.base.bounded import BoundedDict

MAX_ORIGINS = 16
MAX_COOKIES = 20  # of one origin
MAX_BYTES = 6000  # of one origin: servers refuse a header line of 8 kB

_PAIR = re.compile(r"([!-:<>-~]+) *= *([ -~]*)")


class Cookies:
    """The cookies that servers have set, each with the time when it ends."""

    def __init__(self, monotonic: Callable[[], float] = time.monotonic) -> None:
        self._monotonic = monotonic
        self._held = BoundedDict[Hashable, BoundedDict[str, tuple[str, float]]](MAX_ORIGINS)

    def header(self, origin: Hashable, configured: str = "") -> str:
        """A cookie that the server has set replaces a configured one of the same name."""
        if not (configured or self._held):
            return ""
        now = self._monotonic()
        cookies = self._held[origin].items() if origin in self._held else ()
        held = {name: value for name, (value, end) in cookies if end > now}
        pairs = [pair.strip() for pair in configured.split(";")]
        pairs = [pair for pair in pairs if pair and pair.partition("=")[0] not in held]
        return "; ".join(pairs + [f"{name}={value}" for name, value in held.items()])

    def keep(self, origin: Hashable, lines: Iterable[str], date: str) -> None:
        """`lines` are the Set-Cookie headers of one answer, and `date` is its Date."""
        for line in lines:
            pair, *attributes = line.split(";")
            if len(pair) > MAX_BYTES or not (cookie := _PAIR.fullmatch(pair.strip())):
                continue
            held = self._held[origin] = self._held.get(origin) or BoundedDict(MAX_COOKIES)
            held.pop(cookie[1], None)
            if (life_s := _life_s(attributes, date)) > 0:
                held[cookie[1]] = cookie[2], self._monotonic() + life_s
            while len(self.header(origin)) > MAX_BYTES:
                held.popitem(last=False)

    def forget(self, origin: Hashable) -> None:
        self._held.pop(origin, None)


def _life_s(attributes: list[str], date: str) -> float:
    """Expires is measured against the server's clock if it gives one, since ours may be wrong."""
    given = {n.strip().lower(): v.strip() for n, _, v in (a.partition("=") for a in attributes)}
    with contextlib.suppress(KeyError, ValueError, OverflowError):
        return float(int(given["max-age"]))
    with contextlib.suppress(KeyError, ValueError, OverflowError):
        now = parsedate_to_datetime(date).timestamp() if date else time.time()
        return parsedate_to_datetime(given["expires"]).timestamp() - now
    return math.inf
