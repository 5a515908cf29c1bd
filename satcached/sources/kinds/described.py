"""A tile server that a document describes: TileJSON, or the capabilities of a WMTS or WMS."""

import asyncio
import codecs
import contextlib
import re
import time
from collections.abc import Callable, Iterable
from urllib.parse import quote, unquote, unquote_plus, urlsplit

import msgspec
from msgspec.structs import replace

from satcached.base.errors import (
    BadStatus,
    BadTile,
    ConfigError,
    CredentialsRefused,
    Denied,
    NoAnswer,
    Unreachable,
)
from satcached.base.meter import Meter
from satcached.config.settings import UpstreamConfig
from satcached.geo.tile import Tile
from satcached.http import urls
from satcached.http.client import HttpClient, Reply
from satcached.media import media
from satcached.media.tile_data import Absent, Answer, Validators
from satcached.sources import response
from satcached.sources.kinds import placeholders
from satcached.sources.kinds.description import Description, Unusable, read_tilejson
from satcached.sources.kinds.template import TileServer
from satcached.sources.secret import SECRET_NAME, Credentials
from satcached.sources.source import NOTHING_KNOWN, Source, SourceFacts

MAX_DOCUMENT_BYTES = media.MAX_UNPACKED_BYTES
MAX_TEMPLATE_LENGTH = 8000
# The tiles may have moved if so many in a row are missing or refused.
MISSES_BEFORE_REREADING = 8
# A document is read again no sooner than this, nor so often that it takes more of the link.
LEAST_WAIT_S = 600.0
REREADING_BYTES_PER_S = 10
# The same, after one that could not be used.
UNUSABLE_WAIT_S = 5.0
UNUSABLE_BYTES_PER_S = 1000

# A shorter secret is looked for only as a whole value, since it may occur by chance.
DISTINCT_LENGTH = 8
_MARK = re.compile(r"\{saved:([^{}]*)\}")
_VALUE = re.compile(r"(?<=[/=])[^/?&]+")
_OTHER_SECRET = re.compile(r"token|secret|signature|credential|passw|policy|hmac|^tk$", re.I)
_SIGNATURE = re.compile(r"(^|&)[\w-]*(?<!de)sig(nature)?=", re.I)
# These choose the document or the layer, and are no key however long their value is.
_CHOICE = re.compile(
    r"service|request|(accept)?(versions?|formats?)|f|sections|layers?|styles?|tile\w+|time|[cs]rs",
    re.I,
)
# Raise it when capabilities come to be read differently. Saved ones are then read again.
REVISION = 1


class _Saved(msgspec.Struct):
    settings: str  # those that it was read with
    description: Description
    revision: int = 0


class DescribedSource(Source):
    """A tile server whose addresses come from a document, which is read again if they move."""

    def __init__(
        self,
        url: str,
        config: UpstreamConfig,
        monotonic: Callable[[], float] = time.monotonic,
        facts: SourceFacts = NOTHING_KNOWN,
        max_document_bytes: int = MAX_DOCUMENT_BYTES,
    ) -> None:
        self.needs_description = True
        self._max_document_bytes = max_document_bytes
        asked = urls.parameters(url)
        self._layer = config.layer or unquote_plus(asked.get("layer") or asked.get("layers", ""))
        named = {"layer": quote(self._layer), "service": None, "request": None, "version": None}
        own_origin = urls.origin(urls.with_parameters(url, **named))
        self._start_from(facts, own_origin)
        drawn = (getattr(config, name, None) for name in ("overlay", "encoding"))
        self._settings = f"{own_origin} {any(drawn)}"
        self._url, self._config, self._monotonic = url, config, monotonic
        self._credentials = Credentials(url, config)
        self._client = HttpClient(config)
        self._described = Description(())
        self._server: TileServer | None = None
        self._reading = asyncio.Lock()
        self._readings = self._misses = 0
        self._failure: Exception | None = None
        self._wait_until = 0.0

    async def get(self, tile: Tile, validators: Validators | None, meter: Meter) -> Answer:
        if self._server is None:
            await self._read_once(meter)
        server = self._server
        try:
            answer = await self._get(tile, validators, meter)
        except (BadStatus, CredentialsRefused) as error:
            self._misses += MISSES_BEFORE_REREADING if isinstance(error, CredentialsRefused) else 1
            if not await self._has_moved(server, meter):
                raise self._explained(error) from None
        else:
            if not isinstance(answer, Absent) or not await self._has_moved(server, meter):
                return answer
        return await self._get(tile, validators, meter)

    async def describe(self, meter: Meter) -> None:
        if self.needs_description:
            await self._read_once(meter)

    async def describe_again(self, meter: Meter) -> None:
        await self._read_once(meter)

    def restore(self, description: str) -> None:
        saved = msgspec.json.decode(description, type=_Saved)
        if saved.settings != self._settings:
            raise ValueError("it was read with other settings")
        templates: tuple[str, ...] = ()
        with contextlib.suppress(KeyError):  # then the first request reads the document
            kept = saved.description.templates
            templates = tuple(with_secrets(each, self._url) for each in kept)
        is_wms = any(placeholders.BBOX in each for each in templates)
        if saved.revision < REVISION and (is_wms or saved.description.matrices):
            templates = ()
        self._use(replace(saved.description, templates=templates))
        self.description = description

    async def close(self) -> None:
        await self._client.close()

    async def _get(self, tile: Tile, validators: Validators | None, meter: Meter) -> Answer:
        assert self._server
        if tile.z in self._described.empty_zooms:
            return Absent()
        values = None
        if matrices := self._described.matrices:
            values = matrices[tile.z].values(tile) if tile.z in matrices else None
            if values is None:
                return Absent()
        answer = await self._server.get(tile, validators, meter, values)
        self.encoding = self._server.encoding or self.encoding
        self._misses = self._misses + 1 if isinstance(answer, Absent) else 0
        return answer

    def _explained(self, error: BadStatus | CredentialsRefused) -> Exception:
        """A server that was given no credentials has not refused ours."""
        templates = self._described.templates
        if not isinstance(error, CredentialsRefused | Denied):
            return error
        if any(map(self._is_own, templates)):
            return error
        host = urlsplit(templates[0]).hostname
        message = (
            f"The document puts the tiles on another server, {host}, which refuses the request."
            " satcached adds no key for it; if it needs yours, give its URL template instead."
        )
        return Denied(message, 403) if isinstance(error, Denied) else CredentialsRefused(message)

    async def _has_moved(self, asked: TileServer | None, meter: Meter) -> bool:
        """Providers put a date or a short-lived token in their tile addresses."""
        if self._misses >= MISSES_BEFORE_REREADING and self._monotonic() >= self._wait_until:
            with contextlib.suppress(Unreachable, BadTile):
                await self._read_once(meter)
            self._wait_until = max(self._wait_until, self._monotonic() + LEAST_WAIT_S)
        return self._server is not asked

    async def _read_once(self, meter: Meter) -> None:
        """Requests at the same moment share one reading, and its failure."""
        readings = self._readings
        async with self._reading:
            if readings == self._readings and self._monotonic() >= self._wait_until:
                try:
                    await self._read(meter)
                    self._failure = None
                except (Unreachable, BadTile) as error:
                    self._failure = error
                self._readings += 1
            if self._failure:
                raise self._failure.with_traceback(None)

    async def _read(self, meter: Meter) -> None:
        url, headers = self._credentials.fill(self._url), self._credentials.headers()
        try:
            reply = await self._client.ask(url, headers, meter, limit=self._max_document_bytes)
            if reply.status != 203:
                response.raise_unless_ok(reply, self._config)
        except BadTile as error:
            reason = "link-down" if isinstance(error, NoAnswer) else "source-down"
            message = f"The document at upstream.url cannot be read. {error}"
            raise Unreachable(message, reason=reason) from None
        try:
            described = await asyncio.to_thread(self._parse, reply)
        except Unusable as error:
            wait_s = max(UNUSABLE_WAIT_S, len(reply.body) / UNUSABLE_BYTES_PER_S)
            self._wait_until = self._monotonic() + wait_s
            raise Unreachable(
                f"The document at upstream.url {error}.", wait_s, "source-down"
            ) from None
        wait_s = max(LEAST_WAIT_S, len(reply.body) / REREADING_BYTES_PER_S)
        self._wait_until, self._misses = self._monotonic() + wait_s, 0
        self._use(described)
        self.description = self._saved(described, [*headers.values(), urlsplit(url).password or ""])

    def _parse(self, reply: Reply) -> Description:
        try:
            body = reply.plain_body().removeprefix(codecs.BOM_UTF8)
        except BadTile as error:
            raise Unusable(f"came as {error}") from None
        read = read_tilejson if body.lstrip().startswith(b"{") else self._parse_capabilities
        described = read(body)
        given = described.templates[: placeholders.MAX_MIRRORS]
        templates = [mirror for each in given for mirror in self._mirrors(each, reply.url)]
        return replace(described, templates=tuple(templates[: placeholders.MAX_MIRRORS]))

    def _parse_capabilities(self, body: bytes) -> Description:
        from satcached.sources.kinds import capabilities, wmts

        layer = self._layer or None
        root = capabilities.parse(body, layer)
        if root.tag == "Capabilities":
            return wmts.read(root, self._url, layer, self._config)
        if root.tag in capabilities.WMS_ROOTS:
            return capabilities.read_wms(root, self._url, layer, self._config)
        if "Exception" in root.tag:
            raise Unusable("is an error report from the server; check the address and its key")
        raise Unusable(capabilities.UNKNOWN_KIND)

    def _mirrors(self, given: str, base: str) -> list[str]:
        """The templates, in our spelling, for an address in the document that came from `base`."""
        try:
            url = urls.sendable(urls.resolve(base, given.strip()))
            mirrors = list(placeholders.parse(url, self._config.subdomains).mirrors)
        except (ValueError, ConfigError):
            raise Unusable("has a tile address that is malformed or has an unknown part") from None
        host = urlsplit(base).hostname
        for at, mirror in enumerate(mirrors):
            is_whole = urls.is_http(mirror) and placeholders.names_a_tile(mirror)
            if not is_whole or len(mirror) > MAX_TEMPLATE_LENGTH:
                raise Unusable("has a tile address that is not an HTTP address of single tiles")
            # A server behind a TLS proxy often names itself with http://.
            if base.startswith("https:") and urlsplit(mirror).netloc in (host, f"{host}:80"):
                mirrors[at] = mirror = re.sub(r"^http://([^/:]*)(:80)?", r"https://\1", mirror)
            if "{key}" in mirror and not (self._config.key_file and self._is_own(mirror)):
                raise Unusable("asks for a key that it does not give; use a URL template")
            if self._is_own(mirror):
                mirrors[at] = _with_user(mirror, "")
        return mirrors

    def _use(self, described: Description) -> None:
        if described.templates and described.templates != self._described.templates:
            own = [self._with_credentials(t) if self._is_own(t) else t for t in described.templates]
            self._server = TileServer(
                own, self._config, self._client, self._credentials, self._is_own
            )
        self._described, self.needs_description = described, False
        self.encoding = described.encoding
        if not self._config.preset:  # a preset's own are checked by hand
            self.extent, self.attribution = described.extent, described.attribution

    def _with_credentials(self, template: str) -> str:
        """Adds the user and the keys of the document's address, which few documents repeat."""
        address = urlsplit(self._url)
        template = _with_user(template, address.netloc.rpartition("@")[0])
        if _SIGNATURE.search(urlsplit(template).query):  # an addition would break it
            return template
        names, values = urls.parameters(template), {unquote(v) for v in _VALUE.findall(template)}
        with contextlib.suppress(CredentialsRefused):  # the first request reports it
            if unquote(self._credentials.fill("{key}")) in values:
                values.add("{key}")
        is_signed = _SIGNATURE.search(address.query)  # then its other parameters belong to it
        for name, _, value in (pair.partition("=") for pair in address.query.split("&") if pair):
            is_named = SECRET_NAME.search(name) or "{key}" in value
            may_be_key = (is_signed or len(value) >= DISTINCT_LENGTH) and not _CHOICE.fullmatch(
                name
            )
            # A short value may be in the template by chance.
            is_there = unquote(value) in values and len(value) > 2 and not is_signed
            if (is_named or may_be_key) and not (names.get(name.lower()) or is_there):
                template = urls.with_parameters(template, **{name: value})
        return template

    def _saved(self, described: Description, secrets: list[str]) -> str:
        """Addresses that cannot be saved are left out. The extent is what a start needs."""
        key = self._credentials.fill("{key}")
        clean = [
            without_secrets(template, self._url, key, secrets) for template in described.templates
        ]
        templates = tuple(filter(None, clean)) if all(clean) else ()
        saved = _Saved(self._settings, replace(described, templates=templates), REVISION)
        return msgspec.json.encode(saved).decode()

    def _is_own(self, url: str) -> bool:
        try:
            return urls.site(urls.exact(url)) == urls.site(urls.exact(self._url))
        except ValueError:
            return False


def _with_user(url: str, user: str) -> str:
    return re.sub(r"//([^/?]*@)?", lambda _: f"//{user}@" if user else "//", url, count=1)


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
