"""Addresses as text. Nothing here encodes what is already encoded: that would break a signature."""

import hashlib
import re
from collections.abc import Callable
from urllib.parse import parse_qsl, quote, unquote_plus, urljoin, urlsplit

from yarl import URL

from satcached.base.errors import ConfigError

# Whole names only, without "-" and "_": `design` and `layerKey` choose the imagery.
_KEY_PARAMETER = re.compile(
    r"x?(amz|goog|ocpapim|aws)?"
    r"(api|access|app|auth|client|consumer|developer|jwt|id|licen[cs]e|private|public|secret"
    r"|security|service|session|subscription|user)*"
    r"(key|keyid|keyname|keypairid|token|secret|sig|sign|signature)"
    r"|auth|authorization|session|sessionid|appid|appcode"
)
_FORMER_KEY_PARAMETER = re.compile(r"key|token|secret|sig|session|auth|app_?(id|code)", re.I)
_PARTS = re.compile(r"([^/?#]*//[^/?#]*)([^#]*)")
_UNSENDABLE = re.compile(r"[^!-~]+")


def is_http(url: str) -> bool:
    try:
        parts = urlsplit(url)
        usable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        return False
    return bool(usable) and not re.search(r"\s", url)


def require_http(key: str, url: str) -> None:
    if not is_http(url):
        raise ConfigError(f"upstream.{key} must be an http:// or https:// address, with no spaces")


def exact(url: str) -> URL:
    """With its path and query as written, but for what no request may hold. Raises ValueError."""
    root, path = split(url)
    return URL(str(URL(root)).rstrip("/") + path, encoded=True)


def split(url: str) -> tuple[str, str]:
    """The scheme and server as written, and the sendable path and query. Raises ValueError."""
    if not (parts := _PARTS.match(url)):
        raise ValueError("not an address")
    return parts[1], sendable(parts[2])


def sendable(text: str) -> str:
    return _UNSENDABLE.sub(lambda found: quote(found[0], errors="surrogateescape"), text)


def resolve(base: str, reference: str) -> str:
    return reference if re.match(r"https?://", reference, re.I) else urljoin(base, reference)


def site(url: URL) -> tuple[str, str | None, int | None]:
    """What the web calls an origin."""
    return url.scheme, url.raw_host, url.port


def parameters(url: str) -> dict[str, str]:
    """Values as written, by their names in lower case."""
    pairs = (pair.partition("=") for pair in urlsplit(url).query.split("&") if pair)
    return {unquote_plus(name).lower(): value for name, _, value in pairs}


def with_parameters(url: str, **changes: str | None) -> str:
    """Sets parameters to values that are already encoded. None removes one. Case is ignored."""
    base, _, query = url.partition("#")[0].partition("?")
    names = {name.lower() for name in changes}
    pairs = [p for p in query.split("&") if p and p.partition("=")[0].lower() not in names]
    pairs += [f"{name}={value}" for name, value in changes.items() if value is not None]
    return f"{base}?{'&'.join(pairs)}" if pairs else base


def is_key(name: str) -> bool:
    return bool(_KEY_PARAMETER.fullmatch(re.sub("[-_.]", "", name.lower())))


def origin(url: str, is_left_out: Callable[[str], object] = is_key) -> str:
    """The host, and a digest of the path and non-key parameters: a path may hold a key."""
    parts = urlsplit(url)
    query = sorted(pair for pair in parse_qsl(parts.query) if not is_left_out(pair[0]))
    digest = hashlib.sha256(f"{parts.path}?{query}".encode()).hexdigest()
    return f"{parts.netloc.rpartition('@')[2]}#{digest[:8]}"


def former_origin(url: str) -> str:
    """As release 1.0.0 computed it."""
    return origin(url, _FORMER_KEY_PARAMETER.search)
