"""Takes the secrets out of an address that a document gave, and puts them back later."""

import re
from collections.abc import Iterable
from urllib.parse import quote, unquote, urlsplit

from satcached.http import urls

# A shorter secret is looked for only as a whole value, since it may occur by chance.
DISTINCT_LENGTH = 8
_MARK = re.compile(r"\{saved:([^{}]*)\}")
_VALUE = re.compile(r"(?<=[/=])[^/?&]+")
_OTHER_SECRET = re.compile(r"token|secret|signature|credential|passw|policy|hmac|^tk$", re.I)


def without_secrets(template: str, url: str, key: str, others: Iterable[str]) -> str | None:
    """None if a secret would remain: one of `others`, or one that the server has issued.

    `url` is the configured address, and `key` the encoded value of {key}.
    """
    marks = {value: f"{{saved:{name}}}" for name, value in _parts(url).items()} | {key: "{key}"}
    marks = {unquote(value): mark for value, mark in marks.items() if value}
    start = re.match(r"[^/]*//[^/?]*", template)
    site, rest = (start[0], template[start.end() :]) if start else ("", template)
    rest = _VALUE.sub(lambda found: marks.get(unquote(found[0]), found[0]), rest)
    plain = unquote(site + _MARK.sub("", rest))
    words = [*marks, *(word for other in others for word in other.split())]
    if "@" in site or any(len(word) >= DISTINCT_LENGTH and word in plain for word in words):
        return None
    for name, value in urls.parameters(rest).items():
        is_secret = urls.is_key(name) or _OTHER_SECRET.search(name)
        if is_secret and value and value != "{key}" and not _MARK.fullmatch(value):
            return None
    return site + rest


def with_secrets(saved: str, url: str) -> str:
    """Raises KeyError if `url` no longer has one of them."""
    parts = _parts(url)
    return _MARK.sub(lambda found: parts[found[1]], saved)


def _parts(url: str) -> dict[str, str]:
    """Whatever may be a key. Only some are known by their name, so long values count too."""
    parts = {f"/{n}": part for n, part in enumerate(urlsplit(url).path.split("/"))}
    parts |= {quote(name): value for name, value in urls.parameters(url).items()}
    return {n: v for n, v in parts.items() if urls.is_key(n) or len(v) >= DISTINCT_LENGTH}
