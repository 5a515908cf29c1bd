"""Keeps libraries from loading what the daemon never uses."""

import mimetypes
import sys

# A library imports each of these if it is installed, and works without it.
UNUSED_MODULES = (
    "cryptography",  # PyJWT, for algorithms that are refused here: 9 MB
    "rich",  # structlog, for tracebacks that are never shown: 4 MB
    "greenlet",  # structlog. This and the next bring the C++ library: 1 MB
    "frozenlist._frozenlist",  # aiohttp, for lists of a few callbacks
)


def load_less() -> None:
    """Call it before aiohttp and structlog are imported. It affects the whole process."""
    for name in UNUSED_MODULES:
        sys.modules.setdefault(name, None)  # type: ignore[arg-type]
    mimetypes.knownfiles.clear()  # aiohttp would load them, though every answer names its type
