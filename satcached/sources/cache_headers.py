"""What a reply's headers say about time: how long it may be kept, and how long to wait.

A date is measured against the upstream's own clock, since ours may be wrong.
"""

import contextlib
import re
import time
from collections.abc import Mapping
from email.utils import mktime_tz, parsedate_tz

from satcached.base.clock import EARLIEST_PLAUSIBLE
from satcached.media.tile_data import CacheRules

LONGEST_LIFETIME_S = 365 * 86400.0

_DIRECTIVE = re.compile(r'([\w-]+)(?:\s*=\s*(?:"([^"]*)"|([^,;\s]*)))?')


def rules_of(headers: Mapping[str, str]) -> CacheRules | None:
    """None if they say nothing. Where they disagree, the shorter time wins."""
    if "Cache-Control" not in headers and "Expires" not in headers:
        return None
    lines = (value for name, value in headers.items() if name.lower() == "cache-control")
    found = [(n, quoted or v) for n, quoted, v in _DIRECTIVE.findall(",".join(lines).lower())]
    # With a value, `no-cache` and `private` concern only the headers that they name.
    flags = {name for name, value in found if not value}
    # A private tile is kept as its one user's own, so what is meant for shared caches is not used.
    shared = [] if "private" in flags else [value for name, value in found if name == "s-maxage"]
    lifetime_s: float | None = None
    if flags & {"no-cache", "no-store"}:
        lifetime_s = 0
    elif ages := shared or [value for name, value in found if name == "max-age"]:
        lifetime_s = min(*map(_seconds, ages), LONGEST_LIFETIME_S)
    elif "Expires" in headers:
        lifetime_s = min(max(0, seconds_until(headers, "Expires") or 0), LONGEST_LIFETIME_S)
    return CacheRules(lifetime_s, age_s(headers), "no-store" in flags)


def age_s(headers: Mapping[str, str]) -> float:
    return _seconds(headers.get("Age", "").partition(",")[0].strip())


def seconds_until(headers: Mapping[str, str], name: str) -> float | None:
    """None if that header is no date, or no clock can be trusted."""
    then, now = _date(headers.get(name, "")), _date(headers.get("Date", ""))
    if now is None and time.time() >= EARLIEST_PLAUSIBLE:
        now = time.time()
    return None if then is None or now is None else then - now


def _seconds(text: str) -> float:
    return min(float(text), 1e10) if text.isdecimal() else 0


def _date(text: str) -> float | None:
    with contextlib.suppress(ValueError, OverflowError):
        if parts := parsedate_tz(text):
            return float(mktime_tz(parts))
    return None
