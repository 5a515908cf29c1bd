"""Keeps libraries from loading what the daemon never uses."""

import contextlib
import mimetypes
import os
import re
import ssl
import sys
from pathlib import Path

# A library imports each of these if it is installed, and works without it.
UNUSED_MODULES = (
    "cryptography",  # PyJWT, for algorithms that are refused here: 9 MB
    "rich",  # structlog, for tracebacks that are never shown: 4 MB
    "greenlet",  # structlog. This and the next bring the C++ library: 1 MB
    "frozenlist._frozenlist",  # aiohttp, for lists of a few callbacks
)

_CERTIFICATE = re.compile(rb"-----BEGIN [^-]+-----([^-]+)")
_HASHED_NAME = "[0-9a-f]" * 8 + ".[0-9]"


def load_less() -> None:
    """Call it before aiohttp and structlog are imported. It affects the whole process."""
    for name in UNUSED_MODULES:
        sys.modules.setdefault(name, None)  # type: ignore[arg-type]
    mimetypes.knownfiles.clear()  # aiohttp would load them, though every answer names its type
    if _folder_has_every_certificate():
        os.environ["SSL_CERT_FILE"] = os.devnull


def _folder_has_every_certificate() -> bool:
    """The system keeps its trusted certificates in one file, and often also in a folder.

    OpenSSL takes from the folder only those that it needs. The file is loaded whole, and aiohttp
    does that twice: 2 MB.
    """
    paths = ssl.get_default_verify_paths()
    if paths.cafile and paths.capath:
        with contextlib.suppress(OSError):
            missing = set(_certificates(Path(paths.cafile)))
            for path in Path(paths.capath).glob(_HASHED_NAME):
                missing.difference_update(_certificates(path))
            return not missing
    return False


def _certificates(path: Path) -> list[bytes]:
    return [b"".join(text.split()) for text in _CERTIFICATE.findall(path.read_bytes())]
